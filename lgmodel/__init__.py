"""Diffusion models and samplers for U(2) and SU(2) lattice gauge theory, on top of lgkernels."""

from lgmodel.analysis.exact import exact
from lgmodel.ensemble import Ensemble
from lgmodel.model import Model, load_model
from lgmodel.sampling.driver import sample
from lgmodel.sampling.schedules import HMCSchedule, Schedule
from lgmodel.training import train

__all__ = ["Ensemble", "HMCSchedule", "Model", "Schedule", "exact", "load_model", "sample", "train"]
