"""Real functions, complex numbers, and the forms in which a small matrix is held."""
