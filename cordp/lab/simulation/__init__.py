"""Rounds on made-up or pooled data, in memory or on loopback, beside the baselines."""
