"""The mathematics of one site, in plain Python. Nothing here knows a device: see docs/architecture.md."""

from lgkernels.formulas import bilinear, lines, maps, updates, winding

__all__ = ["bilinear", "lines", "maps", "updates", "winding"]
