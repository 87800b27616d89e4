"""Exact results for the Wilson action in two dimensions."""
