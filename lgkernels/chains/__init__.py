"""Batches of Markov chains in a back end's packed form.

This is the interface between lgkernels and lgmodel. It is not public, and may change in any release.
"""

from lgkernels._groups import GENERATORS, canonical_group
from lgkernels._seeds import seeded_generator
from lgkernels.backends import default_device
from lgkernels.backends.interface import Batch, Network, Score, WilsonForce
from lgkernels.backends.philox import shared_uniforms
from lgkernels.backends.survey import Backend, survey
from lgkernels.backends.tiling import PLAQUETTES_PER_BETA
from lgkernels.chains.general import Action, Drift, action_force, chains_type
from lgkernels.chains.general import GeneralChains as Chains

__all__ = [
    "GENERATORS",
    "PLAQUETTES_PER_BETA",
    "Action",
    "Backend",
    "Batch",
    "Chains",
    "Drift",
    "Network",
    "Score",
    "WilsonForce",
    "action_force",
    "canonical_group",
    "chains_type",
    "default_device",
    "seeded_generator",
    "shared_uniforms",
    "survey",
]
