"""The projection onto V = {(x, y): Ax = y}, by preconditioned conjugate gradients."""
