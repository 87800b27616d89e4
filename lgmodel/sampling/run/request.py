"""The checked arguments of `sample`. Unlike `Settings`, they hold the action, the model and the guide themselves."""

from dataclasses import dataclass

from lgkernels.chains import Batch
from lgmodel.models.model import Model, fingerprint
from lgmodel.models.own import try_on
from lgmodel.models.score import RescaledScore, on_device, probe
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.methods.base import AnySchedule, Dynamics, Method
from lgmodel.sampling.pilot.guides import GuideFamily
from lgmodel.sampling.run.given_start import GivenStart
from lgmodel.sampling.settings import Settings
from lgmodel.support.comparison import as_dict
from lgmodel.theory.theory import Theory


@dataclass(frozen=True, kw_only=True)
class Request:
    theory: Theory
    method: Method
    model: Model | None
    start: GivenStart | None
    family: GuideFamily | None
    defect: int | None
    ladder: list[float] | None
    batch: Batch
    footprint: Footprint
    progress: bool

    def settings(self, schedule: AnySchedule | None, has_seed: bool, draws: int, thin: int | None) -> Settings:
        """The settings that the caller has asked for. Probing the model and the guide also refuses a broken one."""
        theory, model, family, batch = self.theory, self.model, self.family, self.batch
        if model is not None:
            try_on(on_device(batch.device, model), theory.lattice, batch.device)
        return Settings(
            group=theory.group,
            lattice=theory.lattice,
            dtype=batch.dtype,
            beta=theory.beta,
            action=theory.action_name,
            kappa=theory.quarks.kappa if theory.quarks else None,
            csw=theory.quarks.csw if theory.quarks else None,
            stiffness=None if theory.is_wilson else theory.stiffness,
            action_probe=theory.probe,
            seed=batch.seed if has_seed else None,
            method=self.method,
            schedule=None if schedule is None else self.method.schedule_type(**as_dict(schedule)),
            default_schedule=schedule is None,
            model_sha256=None if model is None else fingerprint(model),
            model_probe=None if model is None else probe(model, theory, batch.device),
            start_sha256=None if self.start is None else self.start.sha256,
            draws=draws,
            thin=thin,
            guide=None if family is None else family.name,
            guide_probe=None if family is None else family.probe(batch.dtype),
            defect=self.defect,
            given_ladder=self.ladder,
        )

    def dynamics(self, theory: Theory, guide_couplings: list[float] | None = None) -> Dynamics:
        """What moves the chains in `theory`, which a pilot run may take at another β."""
        if self.family is not None:
            return Dynamics(theory, guide=self.family.guide(guide_couplings or []))
        return Dynamics(theory, None if self.model is None else RescaledScore(self.model, theory, self.batch.device))
