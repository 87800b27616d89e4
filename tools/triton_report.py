"""What each Triton kernel costs on sm_90, per lattice site. It needs no GPU: python -m tools.triton_report

Registers, stack and instructions come from the compiled code. The interpreter runs the same launches to count
each loop's trips and the distinct bytes that are read and written. Both sides of every branch are counted.
Exits with status 1 if a score of up to 16 channels exceeds its budget of instructions.
"""

import argparse
import linecache
import os
import sys
from collections import defaultdict
from pathlib import Path

os.environ["TRITON_INTERPRET"] = "1"

import numpy as np
import pytest

from lgkernels.backends.triton import launch
from lgkernels.chains import GROUPS, Batch
from tests.lgkernels.backends.triton import compiler, interpreter, launches

LATTICE, CHAINS = (16, 16), 256
SCORE = "plaquette_field", "hidden_layer", "output_layer", "linear_terms", "add_products"
BUDGET, BUDGET_ON_TENSOR_CORES = 2400, 1000


def interpret(work, channels, group):
    """For each launch on two lattices: the mean trips of the loop on each source line, and the bytes per site."""
    found, trips, start = [], defaultdict(list), launch._start

    def counting_range(*bounds):
        caller = sys._getframe(1)
        if caller.f_code.co_name == "_new_range":  # the interpreter's `tl.range`
            caller = caller.f_back
        file, line = caller.f_code.co_filename, caller.f_lineno
        # A comprehension leaves no loop in the compiled code.
        if linecache.getline(file, line).lstrip().startswith("for "):
            trips[f"{Path(file).resolve()}:{line}"].append(len(range(*bounds)))
        return range(*bounds)

    def watched_start(kernel, grid, arguments):
        trips.clear()
        with interpreter.watching(arguments) as accesses:
            start(kernel, grid, arguments)
        size = {tensor.data_ptr(): tensor.element_size() for tensor in launch.tensors_in(arguments)}
        moved = sum(
            size[extent[0]] * len(np.unique(np.concatenate([addresses for addresses, *_ in record])))
            for extent, record in [*accesses.loads.items(), *accesses.stores.items()]
            if record
        )
        found.append(({line: np.mean(counts) for line, counts in trips.items()}, moved / (2 * np.prod(LATTICE))))

    with interpreter.checked(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_start", watched_start)
        for name, module in list(sys.modules.items()):
            if name.startswith(("lgkernels.backends.triton.", "triton.runtime.interpreter")):
                patch.setattr(module, "range", counting_range, raising=False)
        work(Batch(group=GROUPS[group], lattice=LATTICE, seed=0, size=2), channels)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", default="U2", choices=GROUPS)
    parser.add_argument("--channels", type=int, default=16)
    parser.add_argument("--works", nargs="+", default=["ops", "sampler"], choices=["ops", "sampler"])
    args = parser.parse_args()

    costs = {}
    for name in args.works:
        work = getattr(launches, f"run_{name}")
        print(f"\n{name:38}{'registers':>10}{'stack':>7}{'shared':>8}{'warp instructions':>19}{'bytes':>8}")
        batch = {"group": args.group, "lattice": LATTICE, "size": CHAINS}
        recorded = launches.launches_of(work, args.channels, **batch)
        compiled, seen = compiler.in_new_process("sm_90", name, args.channels, count_instructions=True, **batch), set()
        for each, facts, (trips, moved) in zip(
            recorded, compiled, interpret(work, args.channels, args.group), strict=True
        ):
            if facts["hash"] not in seen:
                seen.add(facts["hash"])
                warps = each.programs * launch.OPTIONS["num_warps"]
                costs[each.name] = cost = compiler.executed(facts, trips) * warps / (CHAINS * np.prod(LATTICE))
                resources = f"{facts['registers']:10}{facts['stack']:7}{facts['shared']:8}"
                print(f"{each.name:38}{resources}{cost:19.0f}{moved:8.0f}", flush=True)
    score = sum(costs.get(name, 0) for name in SCORE)
    print(f"\nthe score: {score:.0f} warp instructions per site")
    budget = BUDGET_ON_TENSOR_CORES if "add_products" in costs else BUDGET
    return int(args.channels <= 16 and GROUPS[args.group].size < 3 and score > budget)


if __name__ == "__main__":
    sys.exit(main())
