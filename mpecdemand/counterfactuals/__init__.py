"""What follows from fitted demand: substitution, costs, mergers, surplus, and intervals for them."""
