"""Stubs generated from proto/cordp.proto by `make stubs`."""
