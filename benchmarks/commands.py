"""The wall time and the peak memory of whole commands, each in a process of its own.

Run it as `python -m benchmarks.commands`. It needs 7 GB in the temporary folder.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SAMPLE = "-m lgmodel sample --group U2 --beta 18 --lattice 16x16 --seed 0"
BRIEF = "--method hmc --schedule brief.toml"
SU3 = "-m lgmodel sample --group SU3 --beta 5.96 --lattice 12x12x12x12 --method heatbath --seed 0"
OWN = """
import sys, time, lgkernels as lg, lgmodel
def measure(ensemble):
    return ensemble.measure({"P": "W1x1", "S": lambda links: lg.wilson_action(links, 1), "Q": lg.topological_charge})
ensemble = lgmodel.load(sys.argv[1])
measure(ensemble[:1000])
start = time.perf_counter()
measure(ensemble)
print(f"{time.perf_counter() - start:.1f} s")
"""
# Those without a name only compile, or make a file.
COMMANDS = [
    ("1,024 U(2) configurations of 16×16, with an empty cache", f"{SAMPLE} -n 1024"),
    ("the same again", f"{SAMPLE} -n 1024"),
    ("", f"{SAMPLE} {BRIEF} -n 1024 --out first.h5"),
    ("writing and measuring 20,000 of them, after two trajectories", f"{SAMPLE} {BRIEF} -n 20000 --out small.h5"),
    ("the same for 200,000, a file of 3.3 GB", f"{SAMPLE} {BRIEF} -n 200000 --out large.h5"),
    ("", "own.py first.h5"),
    ("`measure` with two own observables on the 20,000", "own.py small.h5"),
    ("the same on the 200,000", "own.py large.h5"),
    ("", f"{SU3} -n 1 --out one.h5"),
    ("", "-m lgmodel flow one.h5 --time 0.1"),
    ("", "-m lgmodel potential one.h5"),
    ("20 SU(3) configurations of 12⁴, by the heatbath", f"{SU3} -n 2 --draws 10 --thin 10 --out su3.h5"),
    ("`lgmodel flow` on them, for 30 steps", "-m lgmodel flow su3.h5 --time 3 --step 0.1"),
    ("`lgmodel potential` on them, up to 6×6", "-m lgmodel potential su3.h5"),
    ("`lgmodel reproduce --quick`", "-m lgmodel reproduce --quick --out paper"),
]


def run(arguments, folder):
    """The seconds, the peak resident bytes, and what it printed."""
    environment, start = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}, time.perf_counter()
    command = [sys.executable, *shlex.split(arguments)]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
        printed, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, 1024 * usage.ru_maxrss, printed.strip()


def main():
    print("| command | time | peak memory |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(OWN)
        Path(folder, "brief.toml").write_text("trajectories = 2\nwarmup = 0\n")
        for name, arguments in COMMANDS:
            seconds, memory, printed = run(arguments, folder)
            call = f", of which the call takes {printed}" if arguments.startswith("own") else ""
            if name:
                print(f"| {name} | {seconds:.0f} s{call} | {memory / 1e9:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
