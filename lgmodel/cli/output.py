"""Printing measurements."""

import json
import math
import sys
from dataclasses import asdict

from lgmodel.analysis.measurements import Measurements
from lgmodel.ensemble import Ensemble


def heading(ensemble: Ensemble) -> str:
    return repr(ensemble).removeprefix("Ensemble(").removesuffix(")")


def show(heading: str, results: Measurements, as_json: bool) -> None:
    if not as_json:
        print(heading, results, sep="\n")
        return
    print(heading, *str(results).splitlines()[len(results) + 1 :], sep="\n", file=sys.stderr)
    rows = {name: {key: _finite(x) for key, x in asdict(estimate).items()} for name, estimate in results.items()}
    print(json.dumps(rows, indent=2))


def _finite(x: float | None) -> float | None:
    """JSON has no NaN."""
    return x if x is not None and math.isfinite(x) else None
