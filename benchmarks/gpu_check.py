"""Prove a GPU: three sampling jobs, the tests, doctor and the benchmarks, with one JSON and one Markdown report.

It runs from a bare checkout. Each part has its own process, so that a fault in one spares the others.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from benchmarks import report
from lgkernels.groups import GROUPS

ROOT = Path(__file__).parents[1]
MAIN_JOB = "sample --group U2 --beta 18 --lattice 16x16 -n 10000 --seed 0 --device cuda --json"
# Each overrides some of the main job's options.
OTHER_JOBS = {"su3-job": "--group SU3 --beta 24 -n 4000", "u1-job": "--group U1 --beta 7"}
DOCTOR = "-m lgmodel doctor --backend triton"
LARGEST_PULL = 4
_LINES_KEPT = 80

# Training and the reference's whole runs would take minutes.
BENCHMARKS = "benchmarks", "-m", "gpu", "-k", "not test_training and not test_each_method"
# Compiling takes most of the time, and needs cores. Each process also takes some of the GPU's memory.
IN_PARALLEL = "--numprocesses=auto", "--maxprocesses=12", "--dist=worksteal"

DESCRIBE = """
import json, platform, h5py, numba, numpy, torch, triton, lgkernels
from lgkernels.backends.survey import why_no_gpu
if problem := why_no_gpu():
    raise SystemExit(problem)
versions = {each.__name__: each.__version__ for each in (lgkernels, torch, triton, numba, numpy, h5py)}
print(json.dumps({"GPU": torch.cuda.get_device_name(), "Python": platform.python_version()} | versions))
"""


@dataclass
class Part:
    state: str = "not run"
    seconds: float = 0.0
    problems: list[str] = field(default_factory=list)
    results: Any = None
    tables: str = ""  # the results in Markdown
    output: list[str] = field(default_factory=list)

    def python(self, *arguments: object, **variables: str) -> str:
        """Runs it, shows and keeps what it prints, and returns that."""
        command = [sys.executable, "-u", *map(str, arguments)]
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
        with subprocess.Popen(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": path} | variables, **pipes) as run:
            for line in run.stdout:
                print(line, end="", flush=True)
                self.output.append(line.rstrip())
        if run.returncode:
            self.problems.append(f"exit status {run.returncode}: {''.join(self.output[-1:])}")
        return "\n".join(self.output)

    def pytest(self, scratch: Path, *arguments: object, **variables: str) -> dict[str, int]:
        """How many tests passed, failed and were skipped."""
        record = scratch / "junit.xml"
        self.python("-m", "pytest", "-q", "--tb=short", f"--junitxml={record}", *arguments, **variables)
        counts = {"passed": 0, "failed": 0, "skipped": 0}
        for case in ElementTree.parse(record).iter("testcase"):
            faults = [*case.iter("failure"), *case.iter("error")]
            name = f"{case.get('classname')}.{case.get('name')}"
            self.problems += [f"{name}: {fault.get('message')}".splitlines()[0] for fault in faults]
            counts["failed" if faults else "passed" if case.find("skipped") is None else "skipped"] += 1
        if not counts["passed"]:
            self.problems.append("no test passed")
        return counts


def _last_json(output: str) -> Any:
    """Warnings may come before it and after."""
    return json.JSONDecoder().raw_decode(output, f"\n{output}".rindex("\n{"))[0]


def machine(part: Part, scratch: Path) -> None:
    output = part.python("-c", DESCRIBE)
    if not part.problems:
        part.results = _last_json(output)
        part.tables = report.table(list(part.results), [list(part.results.values())])


def job(part: Part, scratch: Path, changes: str = "") -> None:
    output = part.python("-m", "lgmodel", *MAIN_JOB.split(), *changes.split())
    if part.problems:
        return
    part.results, columns = _last_json(output), ["value", "error", "exact", "pull"]
    for name, estimate in part.results.items():
        if estimate["pull"] is None or abs(estimate["pull"]) > LARGEST_PULL:
            part.problems.append(f"{name} is not within {LARGEST_PULL} errors of its exact value")
    lines = ([name, *(f"{row[key] or 0:.6g}" for key in columns)] for name, row in part.results.items())
    part.tables = report.table(["observable", *columns], lines)


def tests(part: Part, scratch: Path) -> None:
    part.results = part.pytest(scratch, "tests", "--gpu", *IN_PARALLEL, OMP_NUM_THREADS="1")
    part.tables = report.table(list(part.results), [list(map(str, part.results.values()))])


def doctor(part: Part, scratch: Path) -> None:
    """A process for each group, since they compile different kernels. Their timings disturb each other."""
    each = {group: Part() for group in GROUPS}
    with ThreadPoolExecutor(len(each)) as pool:
        list(pool.map(lambda group: each[group].python(*DOCTOR.split(), "--group", group), each))
    part.output += [line for one in each.values() for line in one.output]
    part.problems += [f"{group}: {problem}" for group, one in each.items() for problem in one.problems]


def benchmarks(part: Part, scratch: Path) -> None:
    timings = scratch / "timings.json"
    brief = "--benchmark-max-time=0.1", "--benchmark-min-rounds=3", "--benchmark-quiet"
    counts = part.pytest(scratch, *BENCHMARKS, *brief, f"--benchmark-json={timings}")
    records = report.read(timings)
    part.results = counts | {"timings": records}
    part.tables = "\n".join(table for subject, table in report.tables(records).items() if subject != "goals")


# The tests come before doctor, which then finds its kernels compiled.
JOBS = {"main-job": job} | {name: partial(job, changes=changes) for name, changes in OTHER_JOBS.items()}
PARTS = JOBS | {"tests": tests, "doctor": doctor, "benchmarks": benchmarks}


def carry_out(work: Callable[[Part, Path], None], part: Part) -> None:
    start = time.perf_counter()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            work(part, Path(scratch))
    except Exception as error:
        part.problems.append(f"its results cannot be read: {error!r}")
    finally:
        part.seconds = time.perf_counter() - start
    part.state = "FAILED" if part.problems else "passed"


def write_reports(parts: dict[str, Part], out: Path) -> bool:
    """Returns whether all passed."""
    passed, date = all(part.state == "passed" for part in parts.values()), f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    record = {"passed": passed, "date": date, "parts": {name: asdict(part) for name, part in parts.items()}}
    (out / "gpu-check.json").write_text(json.dumps(record, indent=1), encoding="utf-8")

    summary = ([name, part.state, f"{part.seconds:.0f}"] for name, part in parts.items())
    page = [
        f"# GPU check {'passed' if passed else 'FAILED'}",
        date,
        report.table(["part", "state", "seconds"], summary),
    ]
    for name, part in parts.items():
        shown = [] if part.tables and not part.problems else part.output[-_LINES_KEPT:]
        # Indented, whatever was printed stays text.
        verbatim = textwrap.indent("\n".join([*shown, "", *part.problems]).strip("\n"), "    ")
        page += [f"## {name}", part.tables, verbatim] if part.tables or verbatim else []
    (out / "gpu-check.md").write_text("\n\n".join(text.rstrip() for text in page if text) + "\n", encoding="utf-8")
    return passed


def check(names: list[str], out: Path) -> bool:
    works = {"machine": machine} | {name: work for name, work in PARTS.items() if name in names}
    parts = {name: Part() for name in works}
    out.mkdir(parents=True, exist_ok=True)
    try:
        for name, part in parts.items():
            print(f"== {name}", flush=True)
            # A job that is killed leaves this report.
            part.state = "not finished"
            write_reports(parts, out)
            carry_out(works[name], part)
            if parts["machine"].problems:
                break
    finally:
        passed = write_reports(parts, out)
        print(f"== {'passed' if passed else 'FAILED'}: see {out / 'gpu-check.md'}")
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="run only these")
    parser.add_argument("--out", type=Path, default=ROOT / ".benchmarks", help="the folder for the reports")
    args = parser.parse_args()
    return 0 if check(args.parts, args.out) else 1


if __name__ == "__main__":
    sys.exit(main())
