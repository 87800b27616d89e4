"""Batches of Markov chains in a back end's packed form.

This is the interface between lgkernels and lgmodel. It is not public, and may change in any release.
"""

from lgkernels._seeds import seeded_generator
from lgkernels.actions.functions import Action, action_force, action_value, fused_loops, has_loops, linear_loops
from lgkernels.backends import default_device
from lgkernels.backends.interface import ActionForce, Batch, Network, Score
from lgkernels.backends.survey import Backend, survey
from lgkernels.chains.samplers import Chains, Drift, Guide, Trial, chains_type
from lgkernels.geometry.tiles import PLAQUETTES_PER_BETA, tile_beta
from lgkernels.groups import GROUPS, Group, group_named
from lgkernels.ops.smearing import flow_steps
from lgkernels.philox import shared_uniforms

__all__ = [
    "GROUPS",
    "PLAQUETTES_PER_BETA",
    "Action",
    "ActionForce",
    "Backend",
    "Batch",
    "Chains",
    "Drift",
    "Group",
    "Guide",
    "Network",
    "Score",
    "Trial",
    "action_force",
    "action_value",
    "chains_type",
    "default_device",
    "flow_steps",
    "fused_loops",
    "group_named",
    "has_loops",
    "linear_loops",
    "seeded_generator",
    "shared_uniforms",
    "survey",
    "tile_beta",
]
