"""Follow configurations along the gradient flow, for the scales t0 and w0 and the charge. Several files are pooled."""

import os
from argparse import ArgumentParser, Namespace

from lgmodel.analysis.results.combination import check_same_theory
from lgmodel.analysis.results.flow import joined
from lgmodel.cli import options, output
from lgmodel.ensembles.ensemble import stored_in
from lgmodel.io.formats import READABLE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=READABLE)
    parser.add_argument("--time", type=float, default=3.0, help="where the flow ends (default: 3)")
    parser.add_argument("--step", type=float, default=0.05, help="the step of the integration (default: 0.05)")
    parser.add_argument("--t0-level", type=float, help="the value of t^2 E at t0 (default: the usual one of SU(N))")
    parser.add_argument("--w0-level", type=float, help="the value of t d(t^2 E)/dt at w0^2 (default: the same)")
    options.add_plot(parser, "t^2 E and the charge")
    options.add_force(parser)
    options.add_device(parser)
    options.add_file_facts(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    plot = options.plot_file(args)
    # A bad file among many is found before the flow, which takes far longer than reading.
    if len(args.files) > 1:
        check_same_theory([stored_in(options.load_file(file, args)).settings for file in args.files])
    settings = {name: getattr(args, name) for name in ("time", "step", "t0_level", "w0_level", "device")}
    flows = []
    for file in dict.fromkeys(map(os.path.abspath, args.files)):
        ensemble = options.load_file(file, args)
        flows.append(ensemble.measure_flow(**settings))
    flow = joined(flows)
    heading = output.heading(ensemble, len(flows))
    output.show_flow(heading, flow, args.json)
    if plot:
        options.save_plot(flow.plot(), heading, plot)
