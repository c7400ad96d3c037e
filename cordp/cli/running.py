from cordp.cli.signals import run as run  # FORWARD  # noqa
