"""`sample`: from its arguments to settings, and from those to batches of chains in memory or on disk."""
