"""The diffusion process, the networks that learn its score, and their files."""
