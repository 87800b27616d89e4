"""Links from elsewhere as an ensemble's content: their group, and the signs that other codes leave in them."""

import torch
from torch import Tensor

from lgkernels.chains import GROUPS, Group
from lgmodel.io.foreign import conventions
from lgmodel.io.stored import Stored, check_in_group, lie_in
from lgmodel.sampling.settings import Settings

_LINKS_TRIED = 4096


def from_links(links: Tensor, group: Group | None, beta: float | None = None, from_quaternions: bool = False) -> Stored:
    """Wrap configurations from elsewhere. Nothing says that they are independent, so they count as one chain."""
    lattice = tuple(links.shape[1:-3])
    if min(lattice) < 2 or len(lattice) < 2:
        raise ValueError(f"its lattice is {lattice}, but there must be two extents or more, each of at least 2")
    if not len(links):
        raise ValueError("it holds no configuration")
    fitting = [each for each in GROUPS.values() if each.size == links.shape[-1]]
    if group and group not in fitting:
        raise ValueError(f"it holds {links.shape[-1]}×{links.shape[-1]} matrices, which are not those of {group}")
    if links.shape[-1] == 3 and group != GROUPS["U3"]:
        _refuse_signs(links[0])
    # The special group comes first.
    if not group and len(fitting) > 1 and lie_in(fitting[0], links):
        group = fitting[0]
    else:
        check_in_group(links, group := group or fitting[-1])
    conventions.refuse_another(links, from_quaternions)
    settings = Settings(group=group, lattice=lattice, dtype=links.dtype, beta=beta)
    return Stored(links, settings, torch.zeros(len(links), dtype=torch.int64, device="cpu"))


def made_periodic(links: Tensor) -> Tensor:
    """Undo, in place, the fermions' sign that some codes keep in the last SU(3) links of a direction."""
    for mu in range(links.shape[-3]) if links.shape[-1] == 3 and len(links) else ():
        last = links.select(1 + mu, -1)[..., mu, :, :]
        if lie_in(GROUPS["SU3"], -last):
            last.neg_()
    return links


def _refuse_signs(links: Tensor) -> None:
    """Refuse SU(3) links that are multiplied by signs, which would pass for U(3)."""
    # The last sites hold the links across every boundary.
    signs = torch.linalg.det(links.flatten(0, -3)[-_LINKS_TRIED:])
    if (signs**2 - 1).abs().max() < 1e-3 and signs.real.min() < 0:
        raise ValueError(
            "its links are SU(3) times signs, such as staggered phases or those of antiperiodic boundaries: remove them"
        )
