"""Choice probabilities and their closed-form derivatives, computed on chunks of markets. No CasADi here."""
