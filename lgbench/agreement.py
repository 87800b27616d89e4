"""Checking a result against the reference in double precision.

The reference takes only the batch's last lattice, which costs little, and is where an overflow of an index would show.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

LAST = slice(-1, None)
_MOST_ULP = 1000


def assert_agree(found: Iterable[Tensor], wanted: Iterable[Tensor], floor: float = 0.0, outliers: float = 0.0) -> None:
    """Each pair agrees to 1,000 ulp of its largest entry.

    Args:
        floor: a relative error that is allowed in any precision.
        outliers: the share of the entries that may differ.
    """
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours.shape == theirs.shape
        rounding = _MOST_ULP * torch.finfo(ours.dtype).eps if ours.is_floating_point() or ours.is_complex() else 0
        errors = (ours - theirs).abs()
        wrong = (~(errors <= max(rounding, floor) * theirs.abs().max())).sum().item()
        if wrong > outliers * ours.numel():
            raise AssertionError(
                f"{wrong:,} of {ours.numel():,} numbers differ from the reference, by up to {errors.max().item():.2g}"
            )
