"""The reasons to distrust an ensemble, each with what to change."""

import math

import numpy as np

from lgmodel.analysis.observables.base import LARGEST_PULL
from lgmodel.analysis.observables.draws import has_exact_values
from lgmodel.analysis.statistics.autocorrelation import standard_error
from lgmodel.analysis.statistics.estimates import Estimate, as_normal, compared
from lgmodel.analysis.statistics.weights import are_reliable, effective_share
from lgmodel.sampling.methods.base import MarkovMethod
from lgmodel.sampling.settings import Settings
from lgmodel.theory.phases import GENTLE_TIME, suitable_start
from lgmodel.theory.plaquette import plaquette_count

_LOWEST_ACCEPTANCE = 0.2
_HARMLESS_SHARE = 0.01  # of chains that stall, or configurations that repeat

BIASED = "so the ensemble may be biased"
# A warning with these words takes the value from every estimate.
WITHHELD = "so all estimates are withheld"


def withhold_all(warnings: list[str]) -> bool:
    return any(WITHHELD in warning for warning in warnings)


def plaquette_drift(changes: np.ndarray) -> Estimate | None:
    """The chains' mean change over the second half of their thermalization, which should be zero."""
    if len(changes) < 3 or not np.isfinite(changes).all():
        return None
    estimate = compared(changes.mean(), standard_error(changes)[0], 0.0)
    return Estimate(estimate.value, estimate.error, 0.0, as_normal(estimate.pull or 0, len(changes) - 1))


def of_run(settings: Settings, acceptances: np.ndarray, drift: Estimate | None) -> list[str]:
    """The warnings about a Markov run, from each chain's acceptance, the plaquette's drift and the start."""
    if not isinstance(method := settings.method, MarkovMethod):
        return []
    alarms = []
    remedy = f"Lower the schedule's {method.step_size_field}" + (
        "." if settings.piloted else ", or use the default schedule."
    )
    if len(acceptances) and (acceptance := acceptances.mean()) < _LOWEST_ACCEPTANCE:
        alarms.append(f"only {acceptance:.1%} of the Metropolis proposals were accepted, {BIASED}. {remedy}")
    elif (settings.start in ("mixed", "ordered") or settings.guide) and (stalled := np.count_nonzero(acceptances == 0)):
        outcome = WITHHELD if stalled > _HARMLESS_SHARE * len(acceptances) and settings.piloted else BIASED
        alarms.append(f"{stalled:,} chains accepted no proposal, and may be near their start, {outcome}. {remedy}")
    if drift and abs(drift.pull or 0) > LARGEST_PULL and not has_exact_values(settings):
        alarms.append(
            f"the plaquette was still drifting ({drift.pull:+.1f}σ), {BIASED}. "
            f"Raise the schedule's {method.length_field}."
        )
    return alarms or _of_start(settings)


def _of_start(settings: Settings) -> list[str]:
    """The warnings about a start that no pilot run has chosen or tried."""
    if settings.beta is None or settings.piloted:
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
    """Warn if chains from hot and ordered starts disagree. Each array holds one plaquette per chain."""
    if not len(hot) or not len(ordered):
        alarm = f"one chain cannot show whether a first-order transition is near, {BIASED}. Raise n."
        return [alarm] if settings.action == "wilson" else []
    gap = abs(float(hot.mean() - ordered.mean()))
    weight = math.sqrt(1 / len(hot) + 1 / len(ordered))
    # A few chains cannot estimate their scatter, but no single phase scatters this much.
    differ = gap > LARGEST_PULL * weight / math.sqrt(plaquette_count(settings.lattice))
    if (freedom := len(hot) + len(ordered) - 2) > 0:
        scatter = math.sqrt((hot.var() * len(hot) + ordered.var() * len(ordered)) / freedom)
        differ |= as_normal(gap / (scatter * weight), freedom) > LARGEST_PULL
    if not differ:
        return []
    return [
        f"hot and ordered starts gave the plaquettes {hot.mean():.4f} and {ordered.mean():.4f}, as near a first-order "
        f"transition, {WITHHELD}. Use the default schedule, or choose one phase with `start`."
    ]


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
    """The factor by which repeated configurations widen an error, and a warning.

    A configuration that follows itself does not count, since a rejected proposal does that.
    """
    moves = digests[np.append(True, digests[1:] != digests[:-1])]
    counts = np.unique(moves, return_counts=True)[1]
    if (repeats := len(moves) - len(counts)) <= _HARMLESS_SHARE * len(moves):
        return 1.0, []
    factor = math.sqrt(counts @ counts / len(moves))
    return factor, [f"{repeats:,} configurations occur again later, so the errors are widened {factor:.2f} times."]
