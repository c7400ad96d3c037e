"""An empirical privacy test of the real client code."""
