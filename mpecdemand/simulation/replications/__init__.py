"""The papers' simulation tables, recomputed and set beside the printed figures."""
