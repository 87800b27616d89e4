PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup sample test test-full test-oldest-triton test-avx2 gpu-probe gpu-check costs lint bench bench-save bench-compare bench-docs bench-once docs wheel-check grid models

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

sample: $(READY)
	$(BIN)/lgmodel sample --group U2 --beta 18 --lattice 16x16 -n 1024 --seed 0

# Two workers with one thread each: idle threads would spin, and slow the other worker.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

test: $(READY)
	$(PYTEST) --quick

# Each shard also runs alone, as in `make shard-chains`.
SHARDS := binding ops chains triton lgmodel rest
binding := tests/lgkernels/ops/test_binding.py
ops := tests/lgkernels/ops --ignore=$(binding)
chains := tests/lgkernels/chains
triton := tests/lgkernels/backends/triton
lgmodel := tests/lgmodel
rest := tests $(addprefix --ignore=,tests/lgkernels/ops $(chains) $(triton) $(lgmodel))

test-full: $(addprefix shard-,$(SHARDS) oldest-triton benchmarks)

$(addprefix shard-,$(SHARDS)): shard-%: $(READY)
	$(PYTEST) $($*)

shard-oldest-triton:
	$(MAKE) test-oldest-triton FULL=1

shard-benchmarks:
	$(MAKE) bench-once FULL=1

OLDEST_TRITON := .venv/triton-3.6.0

$(OLDEST_TRITON): | $(READY)
	$(BIN)/pip install --no-deps --target $@ $(subst -,==,$(notdir $@))

test-oldest-triton: $(OLDEST_TRITON)
	PYTHONPATH=$(CURDIR)/$< $(PYTEST) tests/lgkernels/backends/triton \
		-k 'every_kernel_compiles and sm_90$(if $(FULL),, and complex128) or one_chain$(if $(FULL),, and SU2)'

# These two install nothing. OUT names a folder for the reports, and PARTS picks among those of docs/gpu-check.md.
ON_A_GPU := PATH="$(CURDIR)/$(BIN):$$PATH" $(PYTHON) -m tools.gpu_check $(if $(OUT),--out '$(OUT)')

gpu-probe:
	@$(ON_A_GPU) --probe

gpu-check:
	@$(ON_A_GPU) $(if $(PARTS),--parts $(PARTS))

# As on a processor without AVX-512. Its narrower lanes also change lgmodel's batch sizes and memory estimates.
AVX2 := NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+popcnt,+sse4.2

test-avx2: $(READY)
	$(AVX2) $(PYTEST) -k 'not triton'

costs: $(READY)
	$(BIN)/python -m tests.costs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

RESULTS := .benchmarks
BENCH := $(BIN)/pytest benchmarks --benchmark-quiet
# ONLY=expm picks benchmarks by name, as pytest's -k does.
BENCH += $(if $(ONLY),-k '$(ONLY)')

bench: $(READY)
	mkdir -p $(RESULTS)
	$(BENCH) --benchmark-min-rounds=3 --benchmark-json=$(RESULTS)/latest.json
	$(BIN)/python -m benchmarks.report $(RESULTS)/latest.json

bench-save: bench
	cp $(RESULTS)/latest.json $(RESULTS)/saved.json

bench-compare: $(READY)
	$(BENCH) -m 'suite and not rival' --benchmark-compare=$(RESULTS)/saved.json --benchmark-compare-fail=min:8%

bench-docs: $(READY)
	$(BIN)/python -m benchmarks.report $(RESULTS)/saved.json --docs

# Without FULL=1 it leaves out the rivals, lgbench's SU(3), and the lattices that take long to fill.
bench-once: $(READY)
	$(PYTEST) benchmarks --benchmark-disable $(if $(FULL),,-m 'not rival and not slow' -k 'not (per_site and Langevin)')

# Without N, each job has its full size.
wheel-check: $(READY)
	.ci/check-wheel $(BIN)/python $(N)

grid: $(READY)
	$(BIN)/python -m validation.grid

TRAIN := $(BIN)/lgmodel train --seed 0 --force
SCHWINGER := --group U1 --beta 2 --kappa 0.276 --lattice 16x16
models: $(READY)
	mkdir -p build/models
	$(TRAIN) --group U2 --beta 2 --lattice 16x16 --hidden 4 --out build/models/u2-small.safetensors
	$(TRAIN) --group SU2 --beta 2 --lattice 16x16 --hidden 4 --out build/models/su2-small.safetensors
	$(TRAIN) --group U2 --beta 2 --lattice 16x16 --hidden 16 --out build/models/u2-paper.safetensors
	$(TRAIN) --group SU2 --beta 2 --lattice 16x16 --hidden 16 --out build/models/su2-paper.safetensors
	$(TRAIN) --group SU2 --beta 4 --lattice 6x6x6 --hidden 4 --out build/models/su2-small-3d.safetensors
	$(TRAIN) --group SU2 --beta 2 --lattice 4x4x4x4 --hidden 4 --out build/models/su2-small-4d.safetensors
	$(TRAIN) --group U1 --beta 1 --lattice 16x16 --hidden 4 --out build/models/u1-small.safetensors
	$(BIN)/lgmodel sample $(SCHWINGER) -n 32 --draws 128 --thin 2 --seed 0 --out build/models/schwinger.h5
	$(TRAIN) $(SCHWINGER) --data build/models/schwinger.h5 --hidden 4 --out build/models/u1-schwinger.safetensors
	$(TRAIN) --group SU3 --beta 5 --lattice 16x16 --hidden 4 --out build/models/su3-small.safetensors
	$(TRAIN) --group U3 --beta 5 --lattice 16x16 --hidden 4 --out build/models/u3-small.safetensors
	$(TRAIN) --group SU3 --beta 5 --lattice 4x4x4x4 --hidden 4 --out build/models/su3-small-4d.safetensors
	$(TRAIN) --group SU2 --beta 2.2 --lattice 8x8 --recipe weighted --out build/models/su2-weighted.safetensors
	$(TRAIN) --group SU3 --beta 5 --lattice 8x8 --recipe weighted --out build/models/su3-weighted.safetensors
