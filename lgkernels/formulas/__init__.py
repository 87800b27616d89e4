"""The mathematics of one site, in plain Python. Nothing here knows a device: see docs/architecture.md."""

# Importing a formula registers it under the name by which kernels call it.
from lgkernels.formulas.fermions import diagonal, forces, krylov, links, spinors
from lgkernels.formulas.gauge import bilinear, clover, lines, smearing
from lgkernels.formulas.group import maps
from lgkernels.formulas.updates import dynamics, heatbath, weighted, winding

__all__ = [
    "bilinear",
    "clover",
    "diagonal",
    "dynamics",
    "forces",
    "heatbath",
    "krylov",
    "lines",
    "links",
    "maps",
    "smearing",
    "spinors",
    "weighted",
    "winding",
]
