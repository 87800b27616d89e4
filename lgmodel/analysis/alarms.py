"""The reasons to distrust an ensemble, each with what to change."""

import math

import numpy as np

from lgkernels.chains import group_named
from lgmodel.analysis.autocorrelation import standard_error
from lgmodel.analysis.expansion import largest_beta
from lgmodel.analysis.statistics import Estimate, compared
from lgmodel.analysis.weights import are_reliable, effective_share
from lgmodel.phases import GENTLE_TIME, suitable_start
from lgmodel.plaquette import plaquette_count
from lgmodel.settings import Settings

_LARGEST_PULL = 4
_LARGEST_ROUGH_PULL = 3.5  # as a normal deviate, where the error is itself uncertain
_LOWEST_ACCEPTANCE = 0.2
_FEW_CONFIGURATIONS = 30
_HARMLESS_SHARE = 0.01  # of chains that stall, or configurations that repeat

BIASED = "so the ensemble may be biased"
# A warning with these words takes the value from every estimate.
WITHHELD = "so all estimates are withheld"
_LENGTH = {"maala": "levels", "hmc": "trajectories", "heatbath": "sweeps", "langevin": "steps"}
_REMEDY = {
    "maala": "Raise the schedule's levels, or use hmc.",
    "hmc": "Raise the schedule's trajectories.",
    "heatbath": "Raise the schedule's sweeps.",
    "langevin": "This method has a bias: lower the schedule's step_size and raise its steps, or use maala.",
    "reverse-sde": "This method has a bias that nothing corrects: use maala.",
    "weighted-sde": "The weights may have a long tail: raise n or the schedule's steps, or train a better model.",
}


def has_exact_values(settings: Settings) -> bool:
    if settings.beta is None or settings.action != "wilson" or len(settings.lattice) != 2:
        return False
    return settings.beta <= largest_beta(group_named(settings.group), math.prod(settings.lattice))


def plaquette_drift(changes: np.ndarray) -> Estimate | None:
    """The chains' mean change over the second half of their thermalization, which should be zero."""
    if len(changes) < 3 or not np.isfinite(changes).all():
        return None
    estimate = compared(changes.mean(), standard_error(changes)[0], 0.0)
    return Estimate(estimate.value, estimate.error, 0.0, _as_normal(estimate.pull or 0, len(changes) - 1))


def _as_normal(t: float, freedom: float) -> float:
    """From Student's t to a normal deviate, so that a few chains raise no false alarm."""
    return math.copysign(math.sqrt((freedom - 0.5) * math.log1p(t**2 / freedom)), t)


def of_run(settings: Settings, acceptances: np.ndarray, drift: Estimate | None) -> list[str]:
    """From each chain's acceptance."""
    alarms, step_size = [], "metropolis_step_size" if settings.method == "maala" else "step_size"
    remedy = f"Lower the schedule's {step_size}" + ("." if settings.piloted else ", or use the default schedule.")
    if len(acceptances) and (acceptance := acceptances.mean()) < _LOWEST_ACCEPTANCE:
        alarms.append(f"only {acceptance:.1%} of the Metropolis proposals were accepted, {BIASED}. {remedy}")
    elif (settings.start in ("mixed", "ordered") or settings.guide) and (stalled := np.count_nonzero(acceptances == 0)):
        outcome = WITHHELD if stalled > _HARMLESS_SHARE * len(acceptances) and settings.piloted else BIASED
        alarms.append(f"{stalled:,} chains accepted no proposal, and may be near their start, {outcome}. {remedy}")
    if drift and abs(drift.pull or 0) > _LARGEST_PULL and not has_exact_values(settings):
        alarms.append(
            f"the plaquette was still drifting ({drift.pull:+.1f}σ), {BIASED}. "
            f"Raise the schedule's {_LENGTH.get(settings.method or '', 'length')}."
        )
    return alarms or _of_start(settings)


def _of_start(settings: Settings) -> list[str]:
    """Where no pilot run has chosen or tried it."""
    if settings.method not in _LENGTH or settings.beta is None or settings.piloted:
        return []
    suitable = suitable_start(settings.group, settings.stiffness or settings.beta, settings.lattice, settings.action)
    remedy = (
        f"Use the default schedule, or an ordered start with a warmup for hmc, and t_max ≤ {GENTLE_TIME} for maala."
    )
    if suitable == "ordered" and (settings.start == "hot" or not (settings.start or settings.start_sha256)):
        return [f"a hot start can trap flux or centre domains at this coupling, {BIASED}. {remedy}"]
    if suitable == "mixed" and settings.start != "mixed" and not settings.start_sha256 and settings.action == "wilson":
        return [f"a first-order transition may be near, where chains keep their start's phase, {BIASED}. {remedy}"]
    return []


def of_mixed_start(settings: Settings, hot: np.ndarray, ordered: np.ndarray) -> list[str]:
    """From a plaquette for each chain that began so."""
    if not len(hot) or not len(ordered):
        alarm = f"one chain cannot show whether a first-order transition is near, {BIASED}. Raise n."
        return [alarm] * (settings.action == "wilson")
    gap, weight = abs(float(hot.mean() - ordered.mean())), math.sqrt(1 / len(hot) + 1 / len(ordered))
    # For a few chains: no single phase scatters this much.
    differ = gap > _LARGEST_PULL * weight / math.sqrt(plaquette_count(settings.lattice))
    if (freedom := len(hot) + len(ordered) - 2) > 0:
        scatter = math.sqrt((hot.var() * len(hot) + ordered.var() * len(ordered)) / freedom)
        differ |= _as_normal(gap / (scatter * weight), freedom) > _LARGEST_PULL
    if not differ:
        return []
    return [
        f"hot and ordered starts gave the plaquettes {hot.mean():.4f} and {ordered.mean():.4f}, as near a first-order "
        f"transition, {WITHHELD}. Use the default schedule, or choose one phase with `start`."
    ]


def of_estimate(name: str, kind: str, estimate: Estimate, samples: np.ndarray, settings: Settings) -> list[str]:
    count, method = len(samples), settings.method or ""
    if count < 2 or (kind == "log_z" and not np.ptp(samples)):
        return []
    if not np.ptp(samples) and not (kind == "chi_top" and estimate.error > 1e-12):
        cause = "The charge may have frozen" if kind == "chi_top" else "The chains may not have moved"
        return [f"{name} is the same in every configuration, so its error is unknown. {cause}."]
    pull = abs(estimate.pull or 0)
    # That of χ_top rests on the exact P(Q), and not on an estimated error.
    if not pull > _LARGEST_PULL or (kind != "chi_top" and _as_normal(pull, count - 1) <= _LARGEST_ROUGH_PULL):
        return []
    remedy = _REMEDY.get(method, "Check beta, and the run that made these links.")
    if kind == "chi_top" and method in _LENGTH:
        remedy = f"The charge may have frozen: use a schedule with winding=True, and more {_LENGTH[method]}."
    elif count < _FEW_CONFIGURATIONS:
        remedy = f"An error from {count} configurations is rough: raise n."
    return [f"{name} is {pull:.1f}σ from exact. {remedy}"]


def is_off(estimate: Estimate) -> bool:
    """Whether it has no exact value to vouch for it, or one that refutes it."""
    return estimate.pull is None or abs(estimate.pull) > _LARGEST_PULL


def of_weights(log_weights: np.ndarray | None) -> list[str]:
    if log_weights is None or are_reliable(log_weights):
        return []
    count = len(log_weights)
    return [
        f"the effective sample size is too low, at most {effective_share(log_weights) * count:,.1f} of "
        f"{count:,} draws, {WITHHELD}. "
        "Raise n or the schedule's steps, or train a model with Recipe.weighted() at this beta."
    ]


def of_repeats(digests: np.ndarray) -> tuple[float, list[str]]:
    """The factor by which repeats widen an error, and a warning. A rejected proposal repeats its links too, at once."""
    moves = digests[np.append(True, digests[1:] != digests[:-1])]
    counts = np.unique(moves, return_counts=True)[1]
    if (repeats := len(moves) - len(counts)) <= _HARMLESS_SHARE * len(moves):
        return 1.0, []
    factor = math.sqrt(counts @ counts / len(moves))
    return factor, [f"{repeats:,} configurations occur again later, so the errors are widened {factor:.2f} times."]
