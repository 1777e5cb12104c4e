"""The modelling layer: programs, the atoms that they call, and the compiler that differentiates them."""
