"""Constraint sets: each gives a projection and a distance."""
