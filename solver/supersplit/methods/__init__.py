"""Basic (feasibility-seeking) algorithms, one to a file."""
