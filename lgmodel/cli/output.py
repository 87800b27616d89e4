"""Printing measurements."""

import json
import math
import sys
from dataclasses import asdict

import numpy as np

from lgmodel.analysis.results.flow import Flow
from lgmodel.analysis.results.measurements import Measurements, evaluation_of
from lgmodel.analysis.statistics.estimates import Estimate
from lgmodel.ensembles.ensemble import Ensemble


def heading(ensemble: Ensemble, files: int = 1) -> str:
    facts = repr(ensemble).removeprefix("Ensemble(").removesuffix(")")
    return f"{files} files, the last of {facts}" if files > 1 else facts


def show(heading: str, results: Measurements, as_json: bool) -> None:
    if not as_json:
        print(heading, results, sep="\n")
        return
    print(heading, *evaluation_of(results).table().remarks(), sep="\n", file=sys.stderr)
    print(json.dumps({name: _row(estimate) for name, estimate in results.items()}, indent=2))


def show_flow(heading: str, flow: Flow, as_json: bool) -> None:
    print(heading, flow, sep="\n", file=sys.stderr if as_json else None)
    if as_json:
        estimates = {name: (each := getattr(flow, name)) and _row(each) for name in ("t0", "w0", "chi_top")}
        series = {"t": flow.t, "energy": flow.energy, "charge": flow.charge}
        print(json.dumps(estimates | {name: None if each is None else each.tolist() for name, each in series.items()}))


def _row(estimate: Estimate) -> dict[str, object]:
    return {key: _finite(x) for key, x in asdict(estimate).items()}


def _finite(x: float | np.ndarray | None) -> object:
    """Turn NaN and infinity into None, since JSON has neither."""
    if isinstance(x, np.ndarray):
        return list(map(_finite, x.tolist()))
    return x if x is not None and math.isfinite(x) else None
