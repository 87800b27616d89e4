"""The settings of training."""

from dataclasses import dataclass
from typing import Literal, Self

from lgmodel.models.diffusion import NOISE_BASE
from lgmodel.support import checks


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How a model is trained. The defaults are tuned to take minutes.

    Attributes:
        steps: the number of Adam's steps. None means 3,000·√hidden.
        batch_size: lattices per step. None means as many as have 1,024 sites.
        learning_rate: the rate at the start. None means a tuned one for each layer.
        decay: the last rate over the first. It falls exponentially.
        configurations: the size of a fixed HMC ensemble. None draws fresh ones for every step.
        t_min: times are drawn log-uniformly from this to 1.
        time_points: restricts them to a logarithmic grid of so many.
        loss_weight: each lattice's loss is multiplied by σ(t) to this power.
        paired_noise: use each noise field with both signs, which cancels the gradient's divergence as σ → 0.
        averaging: return the mean of the weights over the second half of the steps, in place of the last ones.
        frequencies: the number of Fourier features of time, each of which gives a sine and a cosine.
        noise_base: s in σ²(t) = (s²ᵗ - 1)/(2 ln s).
        objective: "denoising" is the paper's. "weights" lowers the variance of the weights of "weighted-sde", and
            "force" fits the action's force. These two have their own network, whose `frequencies` count Chebyshev
            polynomials. They take no `t_min`, `time_points`, `loss_weight` or `paired_noise`.
    """

    steps: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    decay: float = 0.01
    configurations: int | None = None
    t_min: float = 1e-4
    time_points: int | None = None
    loss_weight: float = 0.0
    paired_noise: bool = True
    averaging: bool = True
    frequencies: int = 128
    noise_base: float = NOISE_BASE
    objective: Literal["denoising", "weights", "force"] = "denoising"

    def __post_init__(self) -> None:
        for name, lowest in ("steps", 1), ("batch_size", 1), ("configurations", 1), ("time_points", 2):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), lowest)
        if self.learning_rate is not None:
            checks.number("learning_rate", self.learning_rate, positive=True)
        for name in "decay", "t_min":
            if checks.number(name, getattr(self, name), positive=True) > 1:
                raise ValueError(f"{name} is {getattr(self, name)}, but must be at most 1")
        if checks.number("noise_base", self.noise_base) <= 1:
            raise ValueError(f"noise_base is {self.noise_base}, but must be above 1")
        checks.number("loss_weight", self.loss_weight)
        checks.integer("frequencies", self.frequencies, highest=10**4)
        checks.switch("paired_noise", self.paired_noise)
        checks.switch("averaging", self.averaging)
        if self.objective not in ("denoising", "weights", "force"):
            raise ValueError(f"objective is {self.objective!r}, but must be 'denoising', 'weights' or 'force'")

    @classmethod
    def weighted(cls) -> Self:
        """The recipe for a model of the method "weighted-sde"."""
        return cls(objective="weights", steps=20_000, learning_rate=6e-3, averaging=False, frequencies=8)

    @classmethod
    def guide(cls) -> Self:
        """The recipe for a `guide` of "hmc". The action is differentiated once for each of a few configurations."""
        return cls(
            objective="force", steps=4000, learning_rate=6e-3, configurations=256, averaging=False, frequencies=1
        )

    @classmethod
    def paper(cls) -> Self:
        """The paper's recipe: 1,000 epochs over 100,000 configurations. It does not say how far its rate decays."""
        return cls(
            steps=1000 * 100_000 // 64,
            batch_size=64,
            learning_rate=1e-5,
            configurations=100_000,
            time_points=799,
            loss_weight=1.0,
            paired_noise=False,
            averaging=False,
        )
