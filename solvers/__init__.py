"""Routes from a compiled program to a solver. They know no economics."""
