"""Confidence sets by inverting tests: the search for their ends, and critical values. No economics here."""
