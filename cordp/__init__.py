"""Private averaging with an untrusted server, in one upload."""
