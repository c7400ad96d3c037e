"""What client and server share: the maths, keys, noise, encoding and wire format."""

from cordp_common import forking

forking.prepare()
