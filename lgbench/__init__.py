"""Regression benchmarks of lgkernels and lgmodel. Run them with `pytest --pyargs lgbench`."""
