"""Compiles recorded launches for a GPU that need not be there.

Triton cannot compile in a process that interprets, so `in_new_process` starts one that does not.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from lgkernels.backends.triton.launch import options_for
from tests import ROOT
from tests.lgkernels.backends.triton import launches

# The target, and the shared memory in bytes that one program may use there.
TARGETS = {
    "sm_80": (GPUTarget("cuda", 80, 32), 163 * 1024),
    "sm_90": (GPUTarget("cuda", 90, 32), 227 * 1024),
    "sm_100": (GPUTarget("cuda", 100, 32), 227 * 1024),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64 * 1024),
}


class AbsentDriver:
    def __init__(self, target):
        self.target = target

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return self.target

    def get_current_stream(self, device):
        return None


def compile_launch(launch, target):
    """All of a real launch but its last step."""
    triton.runtime.driver.set_active(AbsentDriver(target))
    options = options_for(launch.arguments, is_nvidia=target.backend == "cuda")
    return launch.kernel.run(*launch.arguments, grid=launch.grid, warmup=True, **options)


def _inspect(tool, flags, cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        return subprocess.run([tool.path, *flags, file.name], capture_output=True, text=True, check=True).stdout


def _instructions_and_loops(listing):
    """The number of instructions, less the subroutines for rare operands, and each loop's range and source lines."""
    lines, line, labels, loops = [], None, {}, []
    for text in re.split(r"^\$\S+:$", listing, flags=re.MULTILINE)[0].splitlines():
        if found := re.search(r'//## File "([^"]+)", line (\d+)', text):
            line = f"{Path(found[1]).resolve()}:{found[2]}"
        elif found := re.match(r"(\.L_\w+):", text):
            labels[found[1]] = len(lines)
        elif re.match(r"\s+/\*[0-9a-f]+\*/", text) and "NOP" not in text:
            lines.append(line)
            count = len(lines)
            # A kernel ends with a branch to itself, which is never reached.
            if (found := re.search(r"BRA.*`\((\.L_\w+)\)", text)) and labels.get(found[1], count) < count - 1:
                loops.append((labels[found[1]], count, lines[labels[found[1]] :]))
    return len(lines), loops


def describe(launch, target, count_instructions):
    compiled = compile_launch(launch, target)
    facts = {"name": launch.name, "hash": compiled.hash, "shared": compiled.metadata.shared}
    if target.backend == "cuda":
        tools, cubin = triton.knobs.nvidia, compiled.asm["cubin"]
        usage = re.search(r"REG:(\d+) STACK:(\d+)", _inspect(tools.cuobjdump, ["-res-usage"], cubin))
        facts |= {"registers": int(usage[1]), "stack": int(usage[2])}
        facts["approximate"] = sorted(set(re.findall(r"div\.(?:full|approx)|sqrt\.approx|tf32", compiled.asm["ptx"])))
        if count_instructions:
            facts["instructions"], facts["loops"] = _instructions_and_loops(
                _inspect(tools.nvdisasm, ["-g", "-c"], cubin)
            )
    return facts


def executed(facts, trips):
    """The instructions of one warp."""
    repeats, starts = np.ones(facts["instructions"]), {}
    for first, last, lines in facts["loops"]:
        # The closing branch need not bear the line of its `for`. Inner loops come first, and keep their own lines.
        own = next((line for line in reversed(lines) if line in trips and starts.get(line, -1) < first), None)
        starts[own] = first
        repeats[first:last] *= trips.get(own, 1)
    return repeats.sum()


def in_new_process(target, work, channels=16, *, dtype="complex64", count_instructions=False, **batch):
    """The facts of each launch of `launches.run_<work>`, in order."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", __name__, json.dumps([target, work, channels, dtype, count_instructions, batch])]
    run = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def main(target, work, channels, dtype, count_instructions, batch):
    batch = {name: tuple(value) if isinstance(value, list) else value for name, value in batch.items()}
    recorded = launches.launches_of(getattr(launches, f"run_{work}"), channels, dtype=getattr(torch, dtype), **batch)
    print(json.dumps([describe(launch, TARGETS[target][0], count_instructions) for launch in recorded]))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
