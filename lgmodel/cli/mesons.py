"""Measure the pion's and the rho's correlators and masses, and the PCAC mass. Time is the last axis."""

from argparse import ArgumentParser, Namespace

from lgmodel.cli import measure, options
from lgmodel.io.formats import READABLE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=READABLE)
    parser.add_argument("--kappa", type=float, help="the hopping parameter (default: that of the dynamical quarks)")
    parser.add_argument("--csw", type=float, help="the clover term's coefficient (default: theirs, or else 0)")
    options.add_plot(parser, "the correlators and the effective masses")
    options.add_force(parser)
    options.add_device(parser)
    options.add_file_facts(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    settings = {"kappa": args.kappa, "csw": args.csw, "device": args.device, "progress": len(args.files) == 1}
    measure.report(args, lambda ensemble: ensemble.measure_mesons(**settings))
