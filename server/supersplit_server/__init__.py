"""The supersplit server."""
