from cordp.cli.bench import reproduce as reproduce  # FORWARD  # noqa
