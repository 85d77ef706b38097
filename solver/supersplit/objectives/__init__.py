"""Objectives: each gives a value and the partial derivatives that exist."""
