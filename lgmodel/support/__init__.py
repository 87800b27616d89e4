"""Plumbing that knows no physics: checks of arguments, memory, progress, ranks, and files that appear whole."""
