"""Step schedules, and the perturbation loop that wraps any basic algorithm."""
