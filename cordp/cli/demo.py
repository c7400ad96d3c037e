from cordp.cli.simulate import demo as demo, demo_client as demo_client  # FORWARD  # noqa
