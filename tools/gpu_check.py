"""Prove a GPU: `make gpu-check` one part after the other, or the few parts of `make gpu-probe` at once.

It runs from a bare checkout.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

from benchmarks import report
from lgkernels.groups import GROUPS
from tools import gpu_timings
from tools.gpu_parts import ROOT, Check, Part, Stage, Work

MAIN_JOB = "sample --group U2 --beta 18 --lattice 16x16 -n 10000 --seed 0 --device cuda --json"
DOCTOR = "-m lgmodel doctor --backend triton"
TIMINGS = "-m tools.gpu_timings"
LARGEST_PULL = 4

# Compiling takes most of the time, and needs cores. Each process also takes some of the GPU's memory.
IN_PARALLEL = "--numprocesses=auto", "--maxprocesses=12", "--dist=worksteal"


def job(part: Part, scratch: Path, changes: str = "") -> None:
    """`changes` override some of the main job's options."""
    part.results = part.json("-m", "lgmodel", *MAIN_JOB.split(), *changes.split())
    if part.problems:
        return
    columns = ["value", "error", "exact", "pull"]
    for name, estimate in part.results.items():
        if estimate["pull"] is None or abs(estimate["pull"]) > LARGEST_PULL:
            part.problems.append(f"{name} is not within {LARGEST_PULL} errors of its exact value")
    lines = ([name, *(f"{row[key] or 0:.6g}" for key in columns)] for name, row in part.results.items())
    part.tables = report.table(["observable", *columns], lines)


def tests(*arguments: str) -> Work:
    def work(part: Part, scratch: Path) -> None:
        part.results = part.pytest(scratch, "--gpu", *arguments, OMP_NUM_THREADS="1")
        part.tables = report.table(list(part.results), [list(map(str, part.results.values()))])

    return work


def python(arguments: str) -> Work:
    return lambda part, scratch: part.python(*arguments.split())


def benchmarks(part: Part, scratch: Path, chosen: str) -> None:
    timings = scratch / "timings.json"
    brief = "--benchmark-max-time=0.1", "--benchmark-min-rounds=3", "--benchmark-quiet"
    counts = part.pytest(scratch, "-q", "benchmarks", "-m", "gpu", "-k", chosen, *brief, f"--benchmark-json={timings}")
    records = report.read(timings)
    part.results = counts | {"timings": records}
    part.tables = "\n".join(report.tables(records).values())


def timings(part: Part, scratch: Path) -> None:
    def cells(record: dict) -> list[str]:
        ours, reference = record["seconds"], record.get("reference")
        beside = [report.duration(reference), f"{report.rounded(reference / ours)}×"] if reference else ["", ""]
        return [record["work"], report.duration(ours), *beside]

    part.results = []
    for line in part.lines(*TIMINGS.split()):
        if line.startswith("{"):
            part.results.append(json.loads(line))
            part.tables = report.table(["work", "time", "the reference", "times as fast"], map(cells, part.results))


def apart(choices: dict[str, str], last: str, never: str) -> dict[str, str]:
    """Choices for pytest's -k. Each leaves out what an earlier one takes, and the `last` takes all the rest."""
    taken, found = [never], {}
    for name, chosen in (choices | {last: "test_"}).items():
        found[name] = f"({chosen}) and not ({' or '.join(taken)})"
        taken.append(chosen)
    return found


JOBS = {
    "main-job": job,
    "su3-job": partial(job, changes="--group SU3 --beta 24 -n 4000"),
    "u1-job": partial(job, changes="--group U1 --beta 7"),
}
# Tests that compile the same kernels stay together. The doctor has parts of its own.
_SAMPLERS = "test_chains.py or test_heatbath.py or one_chain"
TESTS = apart(
    {
        "tests-model-3x3": "model and (U3 or N3 or su3)",
        "tests-model": "model",
        "tests-fermions": "test_fermions.py or test_solve.py or test_pseudofermions.py",
        # These take minutes each. They are so few that each gets a process.
        "tests-3x3-chains": "U3 and (test_a_batch_follows or test_any_dimension_and_width)",
        "tests-3x3-samplers": f"(U3 or N3) and ({_SAMPLERS})",
        "tests-su3": "SU3",
        "tests-u3": "U3",
        "tests-3x3": "N3 or three_by_three",
        "tests-1x1": "U1 or N1",
        "tests-samplers": _SAMPLERS,
    },
    last="tests-2x2",
    never="test_the_doctor_passes",
)
# Training and the reference's whole runs would take minutes.
BENCHMARKS = apart(
    {
        "benchmarks-u2": "test_suite.py and U2",
        "benchmarks-su3-backward": "test_suite.py and test_backward",
        "benchmarks-su3": "test_suite.py",
        "benchmarks-ops": "test_ops.py",
        "benchmarks-3x3": "test_su3.py",
        "benchmarks-smearing": "test_lattice_work.py",
        "benchmarks-fermions": "test_fermions.py",
        "benchmarks-derivatives": "test_derivatives.py",
    },
    last="benchmarks-samplers",
    never="test_a_whole_training or test_each_method",
)
# Each group and precision compiles other kernels. Side by side, their timings disturb each other.
DOCTORS = {
    f"doctor-{group}-{precision}".lower(): f"--group {group} --precision {precision}"
    for group in GROUPS
    for precision in ("single", "double")
}


def stages_of_the_check() -> dict[str, Stage]:
    """By the names that PARTS takes."""
    alone = JOBS | {name: tests("-q", "tests", "-k", chosen, *IN_PARALLEL) for name, chosen in TESTS.items()}
    timed = {name: partial(benchmarks, chosen=chosen) for name, chosen in BENCHMARKS.items()}
    doctors = {name: python(f"{DOCTOR} {options}") for name, options in DOCTORS.items()}
    # The tests come before the doctor, which then finds most of its kernels compiled.
    return _one_each(alone) | {"doctor": doctors} | _one_each(timed)


def _one_each(works: dict[str, Work]) -> dict[str, Stage]:
    return {name: {name: work} for name, work in works.items()}


def stages_of_the_probe() -> list[Stage]:
    """Everything compiles at once. The timings follow, with the GPU to themselves."""
    graphs = "tests/lgkernels/backends/triton/test_graphs.py", "tests/lgkernels/backends/triton/test_tables.py"
    network = "tests/lgkernels/chains/test_chains.py", "-k", "(papers_width or wide_networks_score) and U2 and not SU2"
    side_by_side = "-v", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"
    checks = {name: JOBS[name] for name in ("main-job", "su3-job")} | {
        "paper-job": partial(job, changes="--model u2-paper -n 4000"),
        "paper-network": tests(*network, *side_by_side),
        "graphs": tests(*graphs, *side_by_side),
    }
    return [checks | {name: python(f"{TIMINGS} --check {name}") for name in gpu_timings.CHECKS}, {"timings": timings}]


def named(words: list[str]) -> list[Stage]:
    """A word such as "tests" stands for all the parts that begin with it."""
    stages = stages_of_the_check()
    spellings = {name: {name, name.split("-")[0]} for name in stages}
    if unknown := set(words).difference(*spellings.values()):
        raise SystemExit(f"there is no part {min(unknown)!r}: choose among {', '.join(stages)}")
    return [stage for name, stage in stages.items() if not words or spellings[name] & set(words)]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--probe", action="store_true", help="run the probe")
    which.add_argument("--parts", nargs="+", default=[], help="run only these parts of the check")
    parser.add_argument("--out", type=Path, default=ROOT / ".benchmarks", help="the folder for the reports")
    args = parser.parse_args(arguments)
    name, stages = ("gpu-probe", stages_of_the_probe()) if args.probe else ("gpu-check", named(args.parts))
    return 0 if Check(name, stages, args.out).run() else 1


if __name__ == "__main__":
    sys.exit(main())
