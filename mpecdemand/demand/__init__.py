"""Choice probabilities and their closed-form derivatives, on chunks of markets, and the atoms that use them."""
