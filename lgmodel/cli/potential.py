"""Measure Wilson loops on smeared links, and the static potential. Time is the last axis."""

from argparse import ArgumentParser, Namespace

from lgmodel.analysis.results.measurements import Measurements, evaluation_of
from lgmodel.cli import measure, options
from lgmodel.ensembles.ensemble import Ensemble
from lgmodel.io.formats import READABLE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=READABLE)
    parser.add_argument("--r-max", type=int, help="the longest distance (default: half the lattice, at most 8)")
    parser.add_argument("--t-max", type=int, help="the longest time (default: the same)")
    parser.add_argument("--time", type=int, help="the t of V(r) = ln W(r,t)/W(r,t+1) (default: on the plateau)")
    parser.add_argument(
        "--rho", type=float, default=0.1, help="the strength of the spatial stout smearing (default: 0.1)"
    )
    parser.add_argument("--steps", type=int, help="the steps of that smearing (default: the best for the data)")
    options.add_plot(parser, "the potential and its plateaus")
    options.add_force(parser)
    options.add_device(parser)
    options.add_file_facts(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    settings = {name: getattr(args, name) for name in ("r_max", "t_max", "time", "rho", "steps", "device")}

    def potential(ensemble: Ensemble) -> Measurements:
        results = ensemble.measure_potential(**settings, progress=len(args.files) == 1)
        # The first file chooses the smearing for all.
        settings["steps"] = (evaluation_of(results).remarks.smearing or (0, 0))[1]
        return results

    measure.report(args, potential)
