"""Estimators, each declared as a program. They know no solver."""
