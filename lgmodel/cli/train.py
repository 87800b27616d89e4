"""Train a score model on configurations from HMC."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lgmodel.cli import options
from lgmodel.training import train


def add_arguments(parser: ArgumentParser) -> None:
    options.add_theory(parser)
    parser.add_argument("--out", required=True, type=Path, help="the model file to write, such as mine.safetensors")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    parser.add_argument("--hidden", type=int, default=16, help="hidden channels (default: 16, the paper's)")
    parser.add_argument("--steps", type=int, help="optimizer steps (default: 3000 times the root of --hidden)")
    options.add_run(parser)


def run(args: Namespace) -> None:
    out = args.out.expanduser()
    # These come before the training, which would otherwise be lost.
    if out.is_dir():
        raise IsADirectoryError(f"{out} is a folder: give --out a file name")
    if out.exists() and not args.force:
        raise FileExistsError(f"{out} exists: choose another name, or replace it with --force")
    if not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise OSError(f"cannot write {out}: the folder {out.parent} is missing or read-only")
    model = train(
        group=args.group,
        beta=args.beta,
        lattice=args.lattice,
        hidden=args.hidden,
        steps=args.steps,
        seed=args.seed,
        device=args.device,
    )
    model.save(out)
    print(f"wrote {out}: {model.group}, beta {model.beta:g}, {sum(p.numel() for p in model.parameters()):,} parameters")
