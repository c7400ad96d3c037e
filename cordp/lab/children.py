from cordp.lab.processes import Tell as Tell, child as child, together as together  # FORWARD  # noqa
