"""Options that several commands share."""

from argparse import ArgumentParser


def add_theory(parser: ArgumentParser) -> None:
    parser.add_argument("--group", required=True, help="U2 or SU2")
    parser.add_argument("--beta", required=True, type=float, help="the coupling of the Wilson action")
    parser.add_argument("--lattice", required=True, help="the extents, such as 16x16")


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="default: one is drawn and recorded")
    parser.add_argument("--device", help="a torch device (default: a GPU if there is one)")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
