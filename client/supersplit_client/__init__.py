"""The supersplit client."""
