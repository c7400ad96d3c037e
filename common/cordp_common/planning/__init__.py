"""From a user's settings to a plan: calibration, the pair graph and its certificate."""
