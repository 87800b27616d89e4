"""The paper's results: `study` computes them, and `tables`, `figures` and `report` write them."""
