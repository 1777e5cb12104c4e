"""The bound estimator of Gandhi, Lu and Shi (2023)."""
