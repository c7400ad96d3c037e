"""A standing network: a hub that queues studies, nodes that answer them, and analysts who ask."""

# The defaults that the commands show, in seconds.
TRUSTEE_DEADLINE = 60.0
STAGE_DEADLINE = 600.0
