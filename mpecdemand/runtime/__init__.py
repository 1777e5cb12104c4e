"""Arrays, text, progress, threads and processes. No economics and no optimisation here."""
