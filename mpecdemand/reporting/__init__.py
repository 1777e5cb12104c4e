"""Tables, plots and pages that describe data and compare results."""
