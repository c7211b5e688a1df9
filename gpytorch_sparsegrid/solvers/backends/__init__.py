"""The ways in which the solver of one product kernel inverts its matrix: exact, dense or iterative."""
