"""The client: protocol logic, state on disk and the gRPC transport."""
