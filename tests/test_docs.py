"""Every code block of the manual runs and its assertions hold, and the site has every public name."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import lgkernels
import lgmodel
from lgmodel.cli import main
from tests import ROOT
from tests.marks import slow_case

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block after "`name.suffix`:" is that file. One in braces is for Sphinx.
BLOCK = re.compile(r"(?:`([\w-]+\.\w+)`:\n\n)?^```([^\n]*)\n(.*?)^```", re.DOTALL | re.MULTILINE)

# In earnest, make would run these tests again, and pip would change their environment. Slurm has one task.
STAND_INS = """
make() { command make --dry-run --directory "$ROOT" "$@"; }
pip() { (cd "$ROOT" && python -m pip "$@" --dry-run --no-deps --no-index --no-build-isolation); }
sbatch() { SLURM_NTASKS=1 SLURM_PROCID=0 SLURM_CPUS_PER_TASK=1 SLURM_JOB_NODELIST=localhost source "$@"; }
scontrol() { echo "$3"; }
srun() { "${@:2}"; }
"""


def blocks(page):
    return [block for block in BLOCK.findall(page.read_text(encoding="utf-8")) if not block[1].startswith("{")]


def examples(page):
    return [code for _, language, code in blocks(page) if language == "python"]


def run_command(line):
    if line.startswith("lgmodel ") and "*" not in line:
        # Here torch is imported already.
        assert main(shlex.split(line, comments=True)[1:]) == 0, line
        return
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "ROOT": str(ROOT), "MPLBACKEND": "agg"}
    subprocess.run(["bash", "-euc", STAND_INS + line], env=environment, check=True)


SLOW_PAGES = "tutorial own-action guided-hmc weights training long-runs deconfinement smearing validation performance"
SLOW_PAGES += " topology stochastic-flow mesons"


@pytest.mark.parametrize(
    "page",
    [slow_case(page) if page.stem in SLOW_PAGES.split() else page for page in PAGES if blocks(page)],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for file, language, code in blocks(page):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
        else:
            assert language == "py", "a block is Python, commands, a file, or as `py` a quotation of the source"
            assert any(code.strip() in path.read_text(encoding="utf-8") for path in ROOT.glob("lgkernels/**/*.py"))


def public_names():
    for module in lgkernels, lgkernels.nn, lgkernels.layouts, lgmodel:
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            members = vars(value).items() if inspect.isclass(value := getattr(module, name)) else ()
            for member, definition in members:
                # A layer's docstring tells how it is called, and torch explains `extra_repr`.
                is_torchs = member in ("forward", "extra_repr")
                if hasattr(definition, "__get__") and not member.startswith("_") and not is_torchs:
                    yield f"{module.__name__}.{name}.{member}"


def test_the_site_builds_with_no_broken_link_and_every_public_name(tmp_path):
    inventories = pytest.importorskip("sphinx.util.inventory").InventoryFile
    subprocess.run(
        [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", tmp_path], check=True
    )
    inventory = inventories.loads((tmp_path / "objects.inv").read_bytes(), uri="").data
    assert not set(public_names()) - {name for kind in inventory.values() for name in kind}
    # A backquote that is left over is markup that was not understood.
    assert not [page for page in tmp_path.glob("reference/*.html") if "`" in page.read_text(encoding="utf-8")]
