"""Simulated markets from the papers."""
