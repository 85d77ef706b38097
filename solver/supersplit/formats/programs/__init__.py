"""Linear and quadratic programs in other solvers' formats."""
