"""Means and their errors, under autocorrelation and importance weights. Nothing here knows a lattice."""
