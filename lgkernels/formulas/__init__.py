"""The mathematics of one site, in plain Python. Nothing here knows a device: see docs/architecture.md."""

from lgkernels.formulas import bilinear, group_maps, lines, matrix_functions, updates, winding

__all__ = ["bilinear", "group_maps", "lines", "matrix_functions", "updates", "winding"]
