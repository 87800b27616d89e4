"""The 32-byte sectors that the requests of SU(3)'s ops touch, in the code compiled for sm_90.

The PTX emulator that counts them is no part of the project. LGKERNELS_PTX names the folder of its package.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import torch

import lgkernels as lg
from benchmarks.fermions import hopping_term, noise_on
from tests import ROOT
from tests.lgkernels.cases import assert_near

EMULATOR = Path(os.environ.get("LGKERNELS_PTX", ROOT.parent / "shared" / "ptx"))
OPS = {
    "expm": lg.expm,
    "wilson_force": lambda links: lg.wilson_force(links, 6.0, "SU3"),
    "stout": lambda links: lg.stout(links, 0.1, "SU3"),
}


def in_new_process():
    """For each op on a lattice of four dimensions: the sectors of a site, and those that its data would fill."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-m", __name__], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def main():
    sys.path.append(str(EMULATOR.parent))
    from ptx import emulating_project

    links, found = lg.layouts.random_links((4, 4, 4, 8), "SU3", batch=1, seed=0), {}
    sites = links.shape[:-3].numel()
    for name, op in OPS.items():
        with emulating_project() as emulator, lg.use_backend("triton"):
            emulator.counting = True
            result = op(links)
        with lg.use_backend("reference"):
            assert_near(result, op(links))
        sectors = sum(each.loads.sectors + each.stores.sectors for each in emulator.counts)
        found[name] = {"sectors": sectors / sites, "data": (links.nbytes + result.nbytes) / 32 / sites}
    for name, dtype in ("single", torch.complex64), ("double", torch.complex128):
        links = lg.layouts.random_links((4, 4, 4, 16), "SU3", seed=0, dtype=dtype)
        with emulating_project() as emulator, lg.use_backend("triton"):
            hop = hopping_term(links, noise_on(links), 1)
            emulator.counting = True
            hop()
        sectors = sum(each.loads.sectors + each.stores.sectors for each in emulator.counts)
        # Eight neighbours with their links of two rows, and the result.
        ideal = (8 * (12 + 6) + 12) * dtype.itemsize / 32
        found[f"hopping term, {name}"] = {"sectors": sectors / (links.shape[:4].numel() / 2), "data": ideal}
    print(json.dumps(found))


if __name__ == "__main__":
    main()
