import os
from pathlib import Path

ROOT = Path(__file__).parents[1]
# What earlier releases have stored. None of these files is ever made again.
FILES = ROOT / "tests" / "lgmodel" / "files"
# Configurations that other codes have written, which are no part of this project.
GAUGE_FILES = Path(os.environ.get("LGMODEL_GAUGE_FILES", ROOT.parent / "shared" / "gauge-files"))
