"""`load`, for our own files and other codes'."""

import os
from collections.abc import Sequence
from pathlib import Path

from lgkernels.chains import group_named
from lgmodel.ensembles.ensemble import Ensemble
from lgmodel.io import formats
from lgmodel.io.foreign.conventions import LAYOUTS
from lgmodel.support import checks


def load(
    path: str | os.PathLike[str],
    *,
    lattice: Sequence[int] | str | None = None,
    beta: float | None = None,
    group: str | None = None,
    layout: str | None = None,
) -> Ensemble:
    """Read our HDF5 files, NERSC, ILDG, MILC, openQCD, HiRep, yang-mills, .npy, .npz or .pt.

    The content tells which, and time becomes the last axis. The folder of an unfinished run gives its finished batches,
    or before the first of those the draws so far.

    Args:
        lattice, beta, group: supply what the file lacks, and must agree with what it has.
        layout: "direction-last", "direction-first" or "pyquda", for an array whose plaquette does not tell.
    """
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout is {layout!r}, but must be {' or '.join(LAYOUTS)}")
    extents = None if lattice is None else checks.lattice(lattice)
    beta = None if beta is None else checks.number("beta", beta)
    gauge_group = None if group is None else group_named(group)
    return Ensemble(formats.read(Path(path).expanduser(), extents, beta, gauge_group, layout))
