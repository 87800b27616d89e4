"""Batches of Markov chains in a back end's packed form.

This is the interface between lgkernels and lgmodel. It is not public, and may change in any release.
"""

from lgkernels import backends
from lgkernels._groups import GENERATORS, canonical_group
from lgkernels.backends import default_device
from lgkernels.backends.interface import Batch, Chains, Drift, Network, Score, WilsonForce
from lgkernels.backends.philox import shared_uniforms
from lgkernels.backends.survey import Backend, survey

__all__ = [
    "GENERATORS",
    "Backend",
    "Batch",
    "Chains",
    "Drift",
    "Network",
    "Score",
    "WilsonForce",
    "canonical_group",
    "chains_type",
    "default_device",
    "shared_uniforms",
    "survey",
]


def chains_type(batch: Batch) -> type[Chains]:
    """The class that runs `batch`, from the back end that its device selects."""
    return backends.load(backends.select(batch.device)).Chains
