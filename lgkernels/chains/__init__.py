"""Batches of Markov chains in a back end's packed form.

This is the interface between lgkernels and lgmodel. Only `Chains`, as far as the manual shows it, is public.
"""

from lgkernels._seeds import seeded_generator
from lgkernels.actions.base import Action, ActionFunction, as_action
from lgkernels.actions.determinant import has_cheap_determinant
from lgkernels.actions.fermions import gauge_and_fermions
from lgkernels.actions.sampling import (
    fused_loops,
    is_loop_action,
    is_of_loops,
    linear_loops,
    precise_value,
    separate_terms,
    with_numbers,
)
from lgkernels.backends import default_device
from lgkernels.backends.interface import ActionForce, Batch, Network, Score
from lgkernels.backends.solver import SolveFailed
from lgkernels.backends.survey import Backend, survey
from lgkernels.chains.defect import Defect
from lgkernels.chains.integrators import LEAPFROG, Integrator
from lgkernels.chains.programs import Drift
from lgkernels.chains.pseudofermions import pseudofermion_memory
from lgkernels.chains.samplers import Chains
from lgkernels.chains.state import FailedTrajectory, backend_chains
from lgkernels.chains.updates import Guide, Trial
from lgkernels.geometry.tiles import PLAQUETTES_PER_BETA, tile_beta
from lgkernels.groups import GROUPS, Group, group_named
from lgkernels.ops.checks import lattice_dims
from lgkernels.ops.smearing import flow_steps
from lgkernels.philox import shared_uniforms

__all__ = [
    "GROUPS",
    "LEAPFROG",
    "PLAQUETTES_PER_BETA",
    "Action",
    "ActionForce",
    "ActionFunction",
    "Backend",
    "Batch",
    "Chains",
    "Defect",
    "Drift",
    "FailedTrajectory",
    "Group",
    "Guide",
    "Integrator",
    "Network",
    "Score",
    "SolveFailed",
    "Trial",
    "as_action",
    "backend_chains",
    "default_device",
    "flow_steps",
    "fused_loops",
    "gauge_and_fermions",
    "group_named",
    "has_cheap_determinant",
    "is_loop_action",
    "is_of_loops",
    "lattice_dims",
    "linear_loops",
    "precise_value",
    "pseudofermion_memory",
    "seeded_generator",
    "separate_terms",
    "shared_uniforms",
    "survey",
    "tile_beta",
    "with_numbers",
]
