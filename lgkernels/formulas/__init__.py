"""The mathematics of one site, in plain Python. Nothing here knows a device: see docs/architecture.md."""

from lgkernels.formulas import bilinear, clover, heatbath, lines, maps, smearing, updates, weighted, winding

__all__ = ["bilinear", "clover", "heatbath", "lines", "maps", "smearing", "updates", "weighted", "winding"]
