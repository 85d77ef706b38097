"""The wire format of supersplit."""
