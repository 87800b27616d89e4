"""Draw configurations, and print their observables beside the exact values."""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

import torch

from lgmodel import _checks
from lgmodel._ranks import Ranks, launched_together
from lgmodel.analysis.alarms import BIASED
from lgmodel.analysis.choice import choose
from lgmodel.cli import options, output
from lgmodel.io import toml_file
from lgmodel.sampling.driver import sample
from lgmodel.sampling.methods import fast_schedule
from lgmodel.schedules import SCHEDULES, AnySchedule, Schedule, schedule_type
from lgmodel.theory import checked_theory


def add_arguments(parser: ArgumentParser) -> None:
    options.add_theory(parser)
    parser.add_argument("-n", required=True, type=int, help="the number of chains")
    parser.add_argument("--method", default="maala", type=str.lower, help=f"{', '.join(SCHEDULES)} (default: maala)")
    parser.add_argument("--schedule", default="fast", help="fast (default), paper, or a TOML file of changes to fast")
    parser.add_argument("--model", help="a model file, or a shipped one such as u2-paper (default: the small one)")
    parser.add_argument("--guide", help="for hmc, a cheap force that steers: wilson, or a model")
    parser.add_argument("--draws", type=int, default=1, help="configurations per chain, except for the SDEs")
    parser.add_argument("--thin", type=int, help="levels, trajectories, sweeps or steps between them")
    parser.add_argument("--batch-size", type=int, help="how many chains run at once")
    parser.add_argument("--out", help="an HDF5 file; the same command continues a stopped run")
    options.add_force(parser)
    options.add_run(parser)
    options.add_observables(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    choose(args.observables, args.group, _checks.lattice(args.lattice), args.method == "weighted-sde")
    names = (
        "group",
        "beta",
        "lattice",
        "n",
        "seed",
        "method",
        "model",
        "action",
        "guide",
        "draws",
        "thin",
        "device",
        "batch_size",
    )
    settings = {name: getattr(args, name) for name in (*names, "out", "force")}
    # The measurement repeats these.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".* {BIASED}")
        ensemble = sample(**settings, schedule=_schedule(args), distributed=launched_together())
    if Ranks(launched_together()).rank == 0:
        output.show(output.heading(ensemble), ensemble.measure(args.observables), args.json)


def _schedule(args: Namespace) -> AnySchedule | None:
    if args.schedule.lower() == "fast":
        return None
    if args.schedule.lower() == "paper":
        if schedule_type(args.method) is not Schedule:
            raise ValueError("the paper's schedule is for the method maala: leave out --schedule or --method")
        return Schedule.paper()
    cpu = torch.device("cpu")
    theory = checked_theory(args.group, args.beta, args.lattice, args.action, torch.complex64, cpu, needs_force=False)
    return toml_file.read(Path(args.schedule).expanduser(), fast_schedule(args.method, theory))
