"""Pilot runs: a few chains with a fixed seed, from which a run takes its length, its start and its guide."""
