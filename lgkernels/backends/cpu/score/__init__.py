"""Bilinear layers, and the score network on packed chains."""
