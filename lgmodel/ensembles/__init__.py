"""`Ensemble`: loading, slicing and measuring a set of configurations."""
