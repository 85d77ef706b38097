"""Linear operators: stored matrices, the user's own, and named matrix-free ones."""
