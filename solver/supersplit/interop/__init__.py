"""Supersplit inside other programs. Each module needs its host installed."""
