from pathlib import Path

ROOT = Path(__file__).parents[1]
# What earlier releases have stored. None of these files is ever made again.
FILES = ROOT / "tests" / "lgmodel" / "files"
