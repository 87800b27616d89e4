"""Train a score model. The same command continues a stopped run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from lgmodel.cli import options, toml_file
from lgmodel.support.atomic import check_writable
from lgmodel.support.ranks import Ranks, launched_together
from lgmodel.training.loop import TrainingDiverged, train
from lgmodel.training.recipe import Recipe


def add_arguments(parser: ArgumentParser) -> None:
    options.add_theory(parser)
    parser.add_argument("--out", required=True, type=Path, help="the model file to write, such as mine.safetensors")
    options.add_force(parser)
    parser.add_argument("--data", nargs="+", metavar="FILE", help="configurations at this beta (default: fresh ones)")
    parser.add_argument("--hidden", type=int, help="hidden channels (default: the paper's 16, or the recipe's own)")
    parser.add_argument("--depth", type=int, default=2, help="layers (default: 2)")
    parser.add_argument("--kernel-size", type=int, default=2, help="one more than a layer's reach (default: 2)")
    parser.add_argument(
        "--recipe", default="fast", help="fast (default), paper, weighted, guide, or a TOML file of changes to fast"
    )
    parser.add_argument("--steps", type=int, help="optimizer steps, in place of the recipe's")
    options.add_run(parser)


def run(args: Namespace) -> None:
    out = args.out.expanduser()
    ranks = Ranks(launched_together())
    ranks.from_first(lambda: check_writable(out, args.force))
    named = {"fast": Recipe(), "paper": Recipe.paper(), "weighted": Recipe.weighted(), "guide": Recipe.guide()}
    recipe = named.get(args.recipe.lower()) or toml_file.read(Path(args.recipe).expanduser(), Recipe())
    checkpoint = out.with_name(f"{out.name}.checkpoint")
    names = "group", "beta", "lattice", "hidden", "depth", "kernel_size", "steps", "data", "seed", "device"
    settings = {name: getattr(args, name) for name in names}
    settings["action"] = options.action_of(args)
    try:
        model = train(**settings, recipe=recipe, checkpoint=checkpoint, distributed=ranks.size > 1)
    except TrainingDiverged as error:
        kept = out.with_stem(f"{out.stem}.last-good")
        if ranks.rank == 0:
            error.model.save(kept)
            checkpoint.unlink(missing_ok=True)
        raise FloatingPointError(f"{error}. The last good weights are in {kept}") from None
    if ranks.rank == 0:
        model.save(out)
        checkpoint.unlink()
        size = sum(p.numel() for p in model.parameters())
        distance = model.history[-1]["force_error"]
        print(f"wrote {out}: {model.group}, beta {model.beta:g}, {size:,} parameters, {distance:.1%} from the force")
