"""Translating formulas, keeping compiled kernels, and replaying launches."""
