from cordp.cli.options import LogFlags as LogFlags  # FORWARD  # noqa
