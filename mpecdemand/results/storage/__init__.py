"""Results in files: a zip archive of JSON and NumPy arrays, with no pickle and no code."""

from mpecdemand.results.storage.archive import load, save

__all__ = ["load", "save"]
