"""Diffusion models and samplers for U(1), SU(2), U(2), SU(3) and U(3) lattice gauge theory, on lgkernels."""

from lgmodel.analysis.exact.values import exact
from lgmodel.analysis.results.flow import Flow
from lgmodel.analysis.results.measurements import Measurements, combine
from lgmodel.analysis.statistics.estimates import Estimate
from lgmodel.ensembles.ensemble import Ensemble
from lgmodel.ensembles.loading import load
from lgmodel.models.diffusion import diffuse, noise_scale
from lgmodel.models.files import load_model
from lgmodel.models.model import Model
from lgmodel.sampling.methods.heatbath import HeatbathSchedule
from lgmodel.sampling.methods.hmc import HMCSchedule
from lgmodel.sampling.methods.langevin import LangevinSchedule
from lgmodel.sampling.methods.maala import Schedule
from lgmodel.sampling.methods.reverse_sde import ReverseSDESchedule
from lgmodel.sampling.methods.weighted_sde import WeightedSchedule
from lgmodel.sampling.run.sample import sample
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
    "diffuse",
    "exact",
    "load",
    "load_model",
    "noise_scale",
    "sample",
    "train",
]
