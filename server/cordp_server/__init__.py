"""The server: roster, rounds, decoder, state on disk and the gRPC service."""
