"""The lattice as data: paths, loops and tiles, in tables that every back end reads."""
