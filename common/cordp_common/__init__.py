"""What client and server share: the maths, keys, noise, encoding and wire format."""
