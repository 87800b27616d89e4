"""The sweeps of packed chains."""
