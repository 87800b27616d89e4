"""Checks of a GPU as parts, each in its own process so that a fault in one spares the others, and their reports."""

import json
import os
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from benchmarks import report

ROOT = Path(__file__).parents[1]
_LINES_KEPT = 80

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
    on_line: Callable[[str], None]  # hears what its processes print, once the part has taken that in
    state: str = "not run"
    seconds: float = 0.0
    problems: list[str] = field(default_factory=list)
    results: Any = None
    tables: str = ""  # the results in Markdown
    output: list[str] = field(default_factory=list)

    def lines(self, *arguments: object, **variables: str) -> Iterator[str]:
        """Runs Python, and gives and keeps each line that it prints."""
        command = [sys.executable, "-u", *map(str, arguments)]
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
        with subprocess.Popen(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": path} | variables, **pipes) as run:
            for line in map(str.rstrip, run.stdout):
                self.output.append(line)
                yield line
                self.on_line(line)
        if run.returncode:
            self.problems.append(f"exit status {run.returncode}: {''.join(self.output[-1:])}")

    def python(self, *arguments: object, **variables: str) -> str:
        return "\n".join(self.lines(*arguments, **variables))

    def json(self, *arguments: object) -> Any:
        """The last JSON that Python prints, or None if it fails. Warnings may come before that and after."""
        output = self.python(*arguments)
        return None if self.problems else json.JSONDecoder().raw_decode(output, f"\n{output}".rindex("\n{"))[0]

    def pytest(self, scratch: Path, *arguments: object, **variables: str) -> dict[str, int]:
        """How many tests passed, failed and were skipped."""
        record = scratch / "junit.xml"
        self.python("-m", "pytest", "--tb=short", f"--junitxml={record}", *arguments, **variables)
        counts = {"passed": 0, "failed": 0, "skipped": 0}
        for case in ElementTree.parse(record).iter("testcase"):
            faults = [*case.iter("failure"), *case.iter("error")]
            name = f"{case.get('classname')}.{case.get('name')}"
            self.problems += [f"{name}: {fault.get('message')}".splitlines()[0] for fault in faults]
            counts["failed" if faults else "passed" if case.find("skipped") is None else "skipped"] += 1
        if not counts["passed"]:
            self.problems.append("no test passed")
        return counts


Work = Callable[[Part, Path], None]
# Parts that run at the same time.
Stage = dict[str, Work]


def machine(part: Part, scratch: Path) -> None:
    part.results = part.json("-c", DESCRIBE)
    if part.results:
        part.tables = report.table(list(part.results), [list(part.results.values())])


class Check:
    """Its reports are rewritten with each line that a part prints, so they hold all that has finished."""

    def __init__(self, name: str, stages: list[Stage], out: Path) -> None:
        self._name, self._stages, self._out, self._writing = name, stages, out, threading.Lock()
        self._parts = {"machine": Part(lambda line: None)}
        self._parts |= {name: Part(partial(self._hear, name)) for stage in stages for name in stage}

    def run(self) -> bool:
        """Returns whether all passed. Without a usable GPU it prints only why."""
        self._out.mkdir(parents=True, exist_ok=True)
        self._carry_out("machine", machine)
        if (found := self._parts["machine"]).problems:
            print(f"{self._name} FAILED: {(found.output or found.problems)[-1]}", file=sys.stderr)
            return False
        for stage in self._stages:
            with ThreadPoolExecutor(len(stage)) as pool:
                list(pool.map(self._carry_out, stage, stage.values()))
        print(f"{self._name} {self._verdict}: see {self._out / self._name}.md")
        return self._verdict == "passed"

    @property
    def _verdict(self) -> str:
        return "passed" if all(part.state == "passed" for part in self._parts.values()) else "FAILED"

    def _carry_out(self, name: str, work: Work) -> None:
        part, start = self._parts[name], time.perf_counter()
        part.state = "not finished"
        self._write_reports()
        try:
            with tempfile.TemporaryDirectory() as scratch:
                work(part, Path(scratch))
        except Exception as error:
            part.problems.append(f"its results cannot be read: {error!r}")
        part.state, part.seconds = "FAILED" if part.problems else "passed", time.perf_counter() - start
        self._write_reports()
        part.on_line(f"{part.state} after {part.seconds:.0f} s")

    def _hear(self, name: str, line: str) -> None:
        self._write_reports()
        print(f"{name}: {line}\n", end="", flush=True)

    def _write_reports(self) -> None:
        with self._writing:
            date = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
            kept = "state", "seconds", "problems", "results", "tables", "output"
            parts = {name: {key: getattr(part, key) for key in kept} for name, part in self._parts.items()}
            record = json.dumps({"passed": self._verdict == "passed", "date": date, "parts": parts}, indent=1)
            page = _page(f"{self._name} {self._verdict}", date, self._parts)
            for suffix, text in ("json", record), ("md", page):
                # A kill in the middle of writing leaves the report before.
                (draft := self._out / f"{self._name}.draft").write_text(text, encoding="utf-8")
                draft.replace(self._out / f"{self._name}.{suffix}")


def _page(title: str, date: str, parts: dict[str, Part]) -> str:
    summary = ([name, part.state, f"{part.seconds:.0f}"] for name, part in parts.items())
    page = [f"# {title}", date, report.table(["part", "state", "seconds"], summary)]
    for name, part in parts.items():
        shown = [] if part.tables and not part.problems else part.output[-_LINES_KEPT:]
        # Indented, whatever was printed stays text.
        verbatim = textwrap.indent("\n".join([*shown, "", *part.problems]).strip("\n"), "    ")
        page += [f"## {name}", part.tables, verbatim] if part.tables or verbatim else []
    return "\n\n".join(text.rstrip() for text in page if text) + "\n"
