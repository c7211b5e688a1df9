"""The ways in which the backend of one product kernel inverts its matrix: exact, dense or iterative."""
