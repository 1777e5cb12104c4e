"""Solvers of compiled programs. They contain no economics."""
