"""Results in the types of pandas and pyerrors, which are optional."""

import importlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import by_chain, draw_numbers
from lgmodel.analysis.statistics.estimates import Estimate

_SHORTEST_REPLICA = 5  # pyerrors refuses a shorter one


def frame_of_estimates(estimates: Mapping[str, Estimate]) -> Any:
    rows = {name: asdict(estimate) for name, estimate in estimates.items()}
    return _extra("pandas").DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("observable")


def frame_of_series(series: Mapping[str, np.ndarray], chain: np.ndarray) -> Any:
    pandas = _extra("pandas")
    index = pandas.MultiIndex.from_arrays([chain, draw_numbers(chain)], names=["chain", "draw"])
    return pandas.DataFrame(dict(series), index, copy=True)


def pyerrors_observables(samples: Mapping[str, np.ndarray], chain: np.ndarray, ensemble: str) -> dict[str, Any]:
    pyerrors, result = _extra("pyerrors"), {}
    if len(chain) < _SHORTEST_REPLICA:
        raise ValueError(f"pyerrors needs {_SHORTEST_REPLICA} configurations, and there are {len(chain)}")
    for name, values in samples.items():
        replicas = _replicas(by_chain(values, chain))
        result[name] = pyerrors.Obs(replicas, [f"{ensemble}|r{number}" for number in range(len(replicas))])
    return result


def pyerrors_correlator(entries: list[Any]) -> Any:
    return _extra("pyerrors").Corr(entries)


def _replicas(chains: list[np.ndarray]) -> list[np.ndarray]:
    """Chains too short for pyerrors are joined, so that every draw keeps its weight."""
    long = [each for each in chains if len(each) >= _SHORTEST_REPLICA]
    short = [each for each in chains if len(each) < _SHORTEST_REPLICA]
    if not long and len(short) >= _SHORTEST_REPLICA and len(set(map(len, short))) == 1:
        return [np.mean(short, 1)]
    if 0 < sum(map(len, short)) < _SHORTEST_REPLICA:
        short.insert(0, long.pop())
    return [*long, np.concatenate(short)] if short else long


def _extra(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"this needs {name}: pip install {name}") from None
