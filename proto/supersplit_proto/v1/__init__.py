"""Version 1 of the wire format. `make proto` generates the modules here from solver.proto."""
