"""Tables I and II, with our results, the paper's and the exact ones."""

import csv
import io
import math
from typing import NamedTuple

from lgmodel.reproduce import paper
from lgmodel.reproduce.study import Study


class Row(NamedTuple):
    group: str
    beta: int
    L: int
    observable: str
    value: float
    error: float
    exact: float
    pull: float
    paper_value: float
    paper_error: float
    paper_pull: float


def table(study: Study, group: str) -> list[Row]:
    rows = []
    for beta in paper.BETAS:
        for extent, _ in study.scope.configurations:
            ours = study.measurements(group, beta, extent)
            for name, (value, error) in paper.RESULTS[group, beta, extent].items():
                e = ours[name]
                assert e.exact is not None and e.pull is not None
                theirs = value, error, (value - e.exact) / error
                rows.append(Row(group, beta, extent, name, e.value, e.error, e.exact, e.pull, *theirs))
    return rows


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([Row._fields, *rows])
    return text.getvalue()


def summary(pulls: list[float]) -> str:
    return f"largest {max(map(abs, pulls)):.1f}, rms {math.sqrt(sum(p * p for p in pulls) / len(pulls)):.2f}"


def with_error(value: float, error: float, digits: int = 2) -> str:
    """Format a value with its error in brackets, as 0.3383(12)."""
    decimals = max(0, digits - 1 - math.floor(math.log10(error) + 1e-9))
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"
