"""What `sample`, the pilot run and the warnings ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from lgkernels.chains import Batch, Guide
from lgmodel.models.files import shipped_model
from lgmodel.models.model import Model
from lgmodel.models.score import RescaledScore
from lgmodel.sampling.stages import Plan
from lgmodel.theory.phases import Start
from lgmodel.theory.theory import Theory


class AnySchedule(Protocol):
    """A frozen dataclass that says how long a method runs, and with which step sizes."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self: ...


S = TypeVar("S", bound=AnySchedule)


class Dynamics(NamedTuple):
    """What moves the chains: the theory's action, and a model's score or a guide where the method takes one."""

    theory: Theory
    score: RescaledScore | None = None
    guide: Guide | None = None


@dataclass(frozen=True)
class Method(ABC, Generic[S]):
    """A way to draw configurations. Unless it is a `MarkovMethod`, it runs once from the Haar measure."""

    name: ClassVar[str]
    schedule_type: ClassVar[Any]
    # The largest values of the schedule's fields. Some bound one call of a kernel, which Ctrl-C cannot end.
    limits: ClassVar[dict[str, int]] = {}
    # The advice that goes with an estimate far from its exact value.
    remedy: ClassVar[str]
    uses_model: ClassVar[bool] = False
    takes_guide: ClassVar[bool] = False
    needs_force: ClassVar[bool] = False
    has_weights: ClassVar[bool] = False
    takes_defect: ClassVar[bool] = False
    takes_fermions: ClassVar[bool] = False

    @abstractmethod
    def plan(self, schedule: S, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        """The stages that take a chain from its start to its last draw."""

    def check(self, theory: Theory, draws: int, thin: int | None, has_start: bool) -> None:
        """Refuse arguments of `sample` that the method cannot serve."""
        if draws > 1 or thin is not None:
            raise ValueError(
                f"the method {self.name} keeps one configuration per chain: raise n, or choose another method"
            )

    def check_schedule(self, schedule: S) -> None:
        if not isinstance(schedule, self.schedule_type):
            kind = self.schedule_type.__name__
            raise TypeError(f"schedule is {schedule!r}, but the method {self.name} needs an lgmodel.{kind}")
        for field, most in self.limits.items():
            if (value := getattr(schedule, field)) > most:
                raise ValueError(f"the schedule's {field} is {value:,}, but must be at most {most:,}")

    def check_model(self, model: Model, theory: Theory) -> None:
        """Refuse a model with which a new run would be wrong."""

    def default_model(self, theory: Theory) -> Model | None:
        return shipped_model(theory.group, "small", len(theory.lattice))

    def copies_chains(self, theory: Theory) -> bool:
        """Whether its trajectories run on a second set of chains even without a guide, which takes memory."""
        return False

    def fast_schedule(self, theory: Theory) -> S:
        return self.schedule_type.fast(theory.group.name, theory.stiffness, theory.lattice)

    def tuned_schedule(self, dynamics: Dynamics, batch: Batch, progress: bool = False) -> S:
        """The default schedule before its length is known: the fast one, with steps that suit the action."""
        return self.fast_schedule(dynamics.theory)

    def start_without_pilot(self, schedule: S, theory: Theory) -> Start | None:
        """The start of chains that have no pilot run to choose one. None is the Haar measure."""
        return None


class MarkovMethod(Method[S]):
    """A method that ends in a Markov chain, so that it can keep several draws and has a length to find.

    That length counts "updates": the method's levels, trajectories, sweeps or intervals.
    """

    # The schedule's fields that a warning tells the user to change.
    length_field: ClassVar[str]
    step_size_field: ClassVar[str] = "step_size"
    # Whether it leads hot chains along a network's score.
    anneals: ClassVar[bool] = False

    def check(self, theory: Theory, draws: int, thin: int | None, has_start: bool) -> None:
        """Any number of draws will do."""

    def start_without_pilot(self, schedule: S, theory: Theory) -> Start | None:
        return None if theory.start == "hot" else theory.start

    def for_start(self, schedule: S, start: Start | None) -> S:
        """Adapt a default schedule to chains from this start. With None they are under way, and need no warm-up."""
        return schedule

    def with_length(self, schedule: S, updates: int) -> S:
        """Give a default schedule so many updates between its warm-up and the first draw."""
        return replace(schedule, **{self.length_field: updates})

    def updates_per_draw(self, schedule: S, thin: int | None) -> float:
        return thin or 1
