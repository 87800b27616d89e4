"""Observables, their exact values and their statistics."""
