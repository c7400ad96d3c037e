"""A standing network: a hub that queues studies, nodes that answer them, and analysts who ask."""
