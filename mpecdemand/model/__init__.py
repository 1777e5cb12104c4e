"""From formulas to the matrices and parameters of a demand model."""
