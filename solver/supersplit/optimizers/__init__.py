"""The methods that minimise by themselves, and have duals."""
