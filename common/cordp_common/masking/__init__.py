"""Keys, noise and encoding: all that turns a client's data into an upload."""
