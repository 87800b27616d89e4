"""Options that several commands share."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from lgkernels import TwoFlavours
from lgkernels.chains import GROUPS, Action
from lgmodel.ensembles.ensemble import Ensemble
from lgmodel.ensembles.loading import load
from lgmodel.io.foreign.conventions import LAYOUTS
from lgmodel.support.atomic import check_writable
from lgmodel.theory.theory import BUILT_IN

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_theory(parser: ArgumentParser) -> None:
    parser.add_argument("--group", required=True, help=", ".join(GROUPS))
    parser.add_argument("--beta", required=True, type=float, help="the coupling")
    parser.add_argument("--lattice", required=True, help="the extents, such as 16x16 or 4x4x4x8")


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("--action", default="wilson", type=str.lower, choices=BUILT_IN, help="default: wilson")
    parser.add_argument("--kappa", type=float, help="add two dynamical flavours with this hopping parameter")
    parser.add_argument("--csw", type=float, help="their clover term's coefficient (default: 0)")
    parser.add_argument("--seed", type=int, help="default: one is drawn and recorded")
    add_device(parser)


def action_of(args: Namespace) -> Action:
    if args.kappa is None and args.csw is not None:
        raise ValueError("--csw is the clover term of dynamical quarks: give their --kappa too")
    gauge = BUILT_IN[args.action]
    return gauge if args.kappa is None else gauge + TwoFlavours(args.kappa, args.csw or 0.0)


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="a torch device (default: a GPU if there is one)")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace a file that exists")


def add_plot(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=Path, help=f"draw {what} into this .png, .pdf or .svg")


def plot_file(args: Namespace) -> Path | None:
    """The file of `--plot`, which is checked before the work that it is to show."""
    if args.plot is None:
        return None
    # matplotlib is slow to import.
    from lgmodel.analysis.results import plots

    plots.check_format(path := args.plot.expanduser())
    check_writable(path, args.force)
    return path


def save_plot(figure: "Figure", title: str, path: Path) -> None:
    from lgmodel.analysis.results import plots

    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")
    plots.save(figure, path)


def add_observables(parser: ArgumentParser) -> None:
    parser.add_argument("--observables", help="such as W1x1,W2x3,creutz2x2,polyakov (default: square loops, chi_top)")


def add_file_facts(parser: ArgumentParser) -> None:
    parser.add_argument("--draws", type=_slice, metavar="START:STOP:STEP", help="take only these of each chain")
    facts = parser.add_argument_group("what a file may lack")
    facts.add_argument("--lattice", help="the extents, such as 4x4x4x8")
    facts.add_argument("--beta", type=float, help="the coupling of the Wilson action, for the exact values")
    facts.add_argument("--group", help="default: SU(N) if all links lie in it, else U(N)")
    facts.add_argument("--layout", choices=LAYOUTS, help="the axis order of an array whose plaquette does not tell")


def load_file(path: str, args: Namespace) -> Ensemble:
    ensemble = load(path, lattice=args.lattice, beta=args.beta, group=args.group, layout=args.layout)
    return ensemble if args.draws is None else ensemble[:, args.draws]


def _slice(text: str) -> slice:
    if not re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", text):
        raise ArgumentTypeError(f"{text!r} is no slice, such as 100: or 100:500:2")
    return slice(*(int(part) if part else None for part in text.split(":")))
