"""The mean plaquette, by which files are verified and runs are watched."""

from torch import Tensor

import lgkernels


def mean_plaquette(links: Tensor) -> Tensor:
    """Of each lattice, in double precision."""
    dims = links.shape[-3]
    count = links.shape[-3 - dims : -3].numel() * dims * (dims - 1) / 2
    return 1 - lgkernels.wilson_action(links, 1).double() / count
