"""The benchmarks' options.

pytest reads no package's conftest before its command line, so this is a plugin. Every run of pytest loads it. Hence it
imports nothing heavy, and its names have a prefix.
"""

import argparse

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("lgbench", "benchmarks of lgkernels (pytest --pyargs lgbench)").addoption
    add("--lg-group", default="U2", metavar="GROUP", help="U1, SU2, U2, SU3 or U3 (default: U2)")
    add("--lg-lattice", default="16x16", metavar="LATTICE", help="two to four extents (default: 16x16)")
    add("--lg-batch", type=int, metavar="N", help="the lattices (default: 2¹² sites' worth on a CPU, 2¹⁸ on a GPU)")
    add("--lg-precision", choices=["single", "double"], default="single", help="(default: single)")
    add("--lg-device", metavar="DEVICE", help="such as cpu or cuda:1 (default: a GPU if there is one)")
    add("--lg-threads", type=int, default=1, metavar="N", help="torch's threads (default: 1, which is steadiest)")
    add("--lg-second-opinion", help=argparse.SUPPRESS)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """The process that gives a second opinion runs that benchmark alone, and saves nothing."""
    if wanted := config.getoption("lg_second_opinion"):
        items[:] = [item for item in items if item.nodeid == wanted]
        vars(config.pluginmanager.get_plugin("pytest-benchmark")).update(save=None, autosave=None, json=None)
