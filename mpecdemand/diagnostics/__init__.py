"""What to know about data before estimating anything."""
