"""The score network on packed chains."""
