"""Printing measurements."""

import json
import math
import sys

from lgmodel.analysis.flow import Flow
from lgmodel.analysis.measurements import Measurements
from lgmodel.analysis.statistics import Estimate
from lgmodel.analysis.tables import as_row
from lgmodel.ensemble import Ensemble


def heading(ensemble: Ensemble, files: int = 1) -> str:
    return f"{files} files, the last of " * (files > 1) + repr(ensemble).removeprefix("Ensemble(").removesuffix(")")


def show(heading: str, results: Measurements, as_json: bool) -> None:
    if not as_json:
        print(heading, results, sep="\n")
        return
    print(heading, *results._table().remarks(), sep="\n", file=sys.stderr)
    print(json.dumps({name: _row(estimate) for name, estimate in results.items()}, indent=2))


def show_flow(heading: str, flow: Flow, as_json: bool) -> None:
    print(heading, flow, sep="\n", file=sys.stderr if as_json else None)
    if as_json:
        estimates = {name: (each := getattr(flow, name)) and _row(each) for name in ("t0", "w0", "chi_top")}
        series = {"t": flow.t, "energy": flow.energy, "charge": flow.charge}
        print(json.dumps(estimates | {name: None if each is None else each.tolist() for name, each in series.items()}))


def _row(estimate: Estimate) -> dict[str, float | None]:
    return {key: _finite(x) for key, x in as_row(estimate).items()}


def _finite(x: float | None) -> float | None:
    """JSON has no NaN."""
    return x if x is not None and math.isfinite(x) else None
