"""The figure of some results: which panels suit them, and where those go."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from lgmodel.analysis.observables.loops import WilsonLoop
from lgmodel.analysis.observables.own import OwnObservable
from lgmodel.analysis.observables.potential import SmearedLoop
from lgmodel.analysis.results.evaluation import Evaluation
from lgmodel.analysis.results.plots import correlators, draws, new_figure, overview
from lgmodel.analysis.statistics.autocorrelation import chain_lengths

_WIDTH, _ROW_HEIGHT, _OVERVIEW_HEIGHT = 11, 2.1, 3.4
_MOST_BY_DEFAULT, _SHORTEST_HISTORY = 4, 8


def plot_measurements(results: Evaluation, names: Sequence[str] | None) -> Figure:
    for name in names or ():
        if name not in results.estimates and name not in results.arrays:
            raise ValueError(f"cannot plot {name!r}, which was not measured: there are {', '.join(results.names)}")
    panels = overview.panels(results)
    if names is None:
        names = [] if panels and len(results.draws.chain) == 1 else _worth_showing(results)
    rows = [panels] if panels else []
    if arrays := [name for name in names if name in results.arrays]:
        rows.append([partial(correlators.arrays, names=[name]) for name in arrays])
        names = [name for name in names if name not in arrays]
    if chain_lengths(results.draws.chain).max() >= _SHORTEST_HISTORY:
        of_chains = draws.history, draws.distribution, draws.autocorrelation
        rows += [[partial(panel, name=name) for panel in of_chains] for name in names]
    else:
        singles = [partial(draws.distribution, name=name) for name in names]
        rows += [list(singles[k : k + _MOST_BY_DEFAULT]) for k in range(0, len(singles), _MOST_BY_DEFAULT)]
    heights = [_OVERVIEW_HEIGHT if row is panels else _ROW_HEIGHT for row in rows] or [_ROW_HEIGHT]
    figure = new_figure(min(_WIDTH, 5 * max(map(len, rows), default=1)), sum(heights))
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for row, part in zip(rows, parts, strict=False):
        for panel, axes in zip(row, part.subplots(1, len(row), squeeze=False)[0], strict=True):
            panel(axes, results)
    return figure


def _worth_showing(results: Evaluation) -> list[str]:
    """The observables to draw by default: the user's own first, and of the loops the smallest and the largest."""
    numbers = [name for name in results.names if name not in results.arrays]
    means = {name: results.observables[name] for name in numbers if results.values(name) is not None}
    loops = [name for name, each in means.items() if isinstance(each, WilsonLoop | SmearedLoop)]
    names = [name for name in means if name not in loops[1:-1]]
    return sorted(names, key=lambda name: not isinstance(means[name], OwnObservable))[:_MOST_BY_DEFAULT]
