"""Estimates, and what follows from them. No CasADi here."""
