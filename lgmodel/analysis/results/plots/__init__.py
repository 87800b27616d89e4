"""What all figures share. None of them is known to pyplot, so they need no screen and no closing."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lgmodel.analysis.statistics.estimates import Estimate
from lgmodel.support.atomic import replacing


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure, which it would otherwise do only after pyplot has been used."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure((width, height), layout="constrained")


def check_format(path: Path) -> str:
    name = path.suffix.lower()[1:]
    known = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
    if name not in known:
        raise ValueError(f"which format is the plot {path} to have? End it in .{', .'.join(known)}")
    return name


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=check_format(path), dpi=130)


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color="black", linewidth=0.8)


def points(axes: Axes, places: Iterable[float], estimates: Iterable[Estimate], **style: Any) -> None:
    values, errors = np.array([(each.value, each.error) for each in estimates]).T
    errors = np.where(np.isfinite(errors), errors, 0)
    axes.errorbar(list(places), values, errors, fmt="o", markersize=4, capsize=2, **style)
