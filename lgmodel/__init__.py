"""Diffusion models and samplers for U(1), SU(2), U(2), SU(3) and U(3) lattice gauge theory, on lgkernels."""

from lgmodel.analysis.combination import combine
from lgmodel.analysis.exact import exact
from lgmodel.analysis.flow import Flow
from lgmodel.analysis.measurements import Measurements
from lgmodel.analysis.statistics import Estimate
from lgmodel.ensemble import Ensemble, load
from lgmodel.model import Model
from lgmodel.model_files import load_model
from lgmodel.sampling.driver import sample
from lgmodel.schedules import (
    HeatbathSchedule,
    HMCSchedule,
    LangevinSchedule,
    ReverseSDESchedule,
    Schedule,
    WeightedSchedule,
)
from lgmodel.training.loop import TrainingDiverged, train
from lgmodel.training.recipe import Recipe

__all__ = [
    "Ensemble",
    "Estimate",
    "Flow",
    "HMCSchedule",
    "HeatbathSchedule",
    "LangevinSchedule",
    "Measurements",
    "Model",
    "Recipe",
    "ReverseSDESchedule",
    "Schedule",
    "TrainingDiverged",
    "WeightedSchedule",
    "combine",
    "exact",
    "load",
    "load_model",
    "sample",
    "train",
]
