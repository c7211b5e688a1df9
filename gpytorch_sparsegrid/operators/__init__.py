"""The LinearOperators: on a design, between any points, and after conditioning."""
