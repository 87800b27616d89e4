PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup sample test lint bench grid models

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

sample: $(READY)
	$(BIN)/lgmodel sample --group U2 --beta 18 --lattice 16x16 -n 1024 --seed 0

# Two workers with one thread each: idle threads would spin, and slow the other worker.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/pytest benchmarks --benchmark-columns=min,median,rounds --benchmark-sort=min

grid: $(READY)
	$(BIN)/python benchmarks/grid.py

TRAIN := $(BIN)/lgmodel train --seed 0 --force
models: $(READY)
	$(TRAIN) --group U2 --beta 2 --lattice 16x16 --hidden 4 --out lgmodel/pretrained/u2-small.safetensors
	$(TRAIN) --group SU2 --beta 2 --lattice 16x16 --hidden 4 --out lgmodel/pretrained/su2-small.safetensors
	$(TRAIN) --group U2 --beta 2 --lattice 16x16 --hidden 16 --out lgmodel/pretrained/u2-paper.safetensors
	$(TRAIN) --group SU2 --beta 2 --lattice 16x16 --hidden 16 --out lgmodel/pretrained/su2-paper.safetensors
	$(TRAIN) --group SU2 --beta 4 --lattice 6x6x6 --hidden 4 --out lgmodel/pretrained/su2-small-3d.safetensors
	$(TRAIN) --group SU2 --beta 2 --lattice 4x4x4x4 --hidden 4 --out lgmodel/pretrained/su2-small-4d.safetensors
