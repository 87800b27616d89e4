"""Draw configurations, and print their observables beside the exact values."""

import warnings
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

import torch

from lgkernels.chains import group_named
from lgmodel.analysis.observables.choice import choose
from lgmodel.analysis.results.alarms import BIASED, WITHHELD
from lgmodel.cli import options, output, toml_file
from lgmodel.ensembles.loading import load
from lgmodel.sampling.methods import METHODS, default_method, implied_method, method_named
from lgmodel.sampling.methods.base import AnySchedule, Method
from lgmodel.sampling.methods.maala import MAALA, Schedule
from lgmodel.sampling.run.given_start import NAMED, AnyStart
from lgmodel.sampling.run.sample import sample
from lgmodel.support import checks
from lgmodel.support.ranks import Ranks, launched_together
from lgmodel.theory.theory import checked_theory

_DEFAULT_METHOD = (
    "maala with a model, hmc with --kappa, maala in two dimensions without a defect, and else the heatbath"
)


def add_arguments(parser: ArgumentParser) -> None:
    options.add_theory(parser)
    parser.add_argument("-n", required=True, type=int, help="the number of chains")
    parser.add_argument("--method", type=str.lower, help=f"{', '.join(METHODS)} (default: {_DEFAULT_METHOD})")
    parser.add_argument("--schedule", default="fast", help="fast (default), paper, or a TOML file of changes to fast")
    parser.add_argument("--model", help="a model file, or a shipped one such as u2-paper (default: the small one)")
    parser.add_argument("--guide", help="for hmc, a cheap force that steers: wilson, or a model")
    parser.add_argument("--defect", type=int, help="the side of a defect, for tempering that frees a frozen charge")
    parser.add_argument("--ladder", type=weights, help="its weights, such as 0,0.3,0.6,1 (default: a pilot finds them)")
    parser.add_argument("--start", help="hot, ordered, or a file whose chains go on (default: chosen for the theory)")
    parser.add_argument("--draws", type=int, default=1, help="configurations per chain, except for the SDEs")
    parser.add_argument("--thin", type=int, help="levels, trajectories, sweeps or steps between them")
    parser.add_argument("--batch-size", type=int, help="how many chains run at once")
    parser.add_argument("--out", help="an HDF5 file; the same command continues a stopped run")
    options.add_force(parser)
    options.add_run(parser)
    options.add_observables(parser)
    options.add_json(parser)


def weights(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def run(args: Namespace) -> None:
    method = method_named(args.method) if args.method else None
    # A bad choice of observables is refused before the run.
    has_weights = bool(method and method.has_weights)
    choose(args.observables, group_named(args.group), checks.lattice(args.lattice), has_weights, args.kappa, args.csw)
    names = "group beta lattice n seed method model guide defect ladder draws thin device batch_size out force"
    settings = {name: getattr(args, name) for name in names.split()}
    settings["action"] = options.action_of(args)
    # The table that follows repeats these warnings.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".* ({BIASED}|{WITHHELD})")
        settings |= {"schedule": _schedule(args, method), "start": _start(args)}
        ensemble = sample(**settings, distributed=launched_together())
    if Ranks(launched_together()).rank == 0:
        output.show(output.heading(ensemble), ensemble.measure(args.observables), args.json)


def _schedule(args: Namespace, method: Method | None) -> AnySchedule | None:
    if args.schedule.lower() == "fast":
        return None
    if args.schedule.lower() == "paper":
        if method not in (None, MAALA()):
            raise ValueError("the paper's schedule is for the method maala: leave out --schedule or --method")
        return Schedule.paper()
    theory = checked_theory(
        args.group, args.beta, args.lattice, options.action_of(args), torch.complex64, torch.device("cpu")
    )
    path = Path(args.schedule).expanduser()
    method = method or implied_method(None, args.model, args.guide)
    if method is None and args.defect is None and not theory.fermions:
        # A file of MAALA's keys asks for that method.
        with suppress(toml_file.UnknownKey):
            return toml_file.read(path, MAALA().fast_schedule(theory))
    return toml_file.read(path, (method or default_method(theory, args.defect is not None)).fast_schedule(theory))


def _start(args: Namespace) -> AnyStart | None:
    if args.start is None or args.start in NAMED:
        return args.start
    return load(args.start, lattice=args.lattice, group=args.group)
