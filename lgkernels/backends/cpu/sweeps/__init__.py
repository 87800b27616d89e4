"""The sweeps of chains that are packed into lanes."""
