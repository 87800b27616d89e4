"""This checkout against the last release. Each has a process of its own, and they take turns."""

import statistics

import pytest

from benchmarks import peers

pytestmark = [pytest.mark.rival, pytest.mark.long]

RELEASE = "59deb04"
OPS = "wilson_action", "plaquettes", "metropolis_step", "group_exp"
# what: the request to release_work.py, and the turns
WORK = {f"`{name}`": (f"op {name}", 40) for name in OPS} | {
    "a training step with 4 channels": ("training_step 4", 40),
    "a training step with 16 channels": ("training_step 16", 40),
    "10,000 U(2) configurations, in 5 turns,": ("main_job 2000", 5),
}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    with peers.release(RELEASE, tmp_path_factory.mktemp(RELEASE)) as theirs, peers.checkout() as ours:
        yield theirs, ours


@pytest.mark.parametrize("what", WORK)
def test_against_the_release(what, both, stopwatch):
    request, turns = WORK[what] if stopwatch.timed else (WORK[what][0].replace("2000", "2"), 1)

    def one_turn():
        (before, theirs), (now, ours) = (ask(request).split(maxsplit=1) for ask in both)
        assert theirs != ours, "both processes have imported the same package"
        return float(before) / float(now)

    def ratios():
        return [one_turn() for _ in range(turns)]

    ratio = statistics.median(stopwatch.time(f"{what} in turns", ratios, once=True))
    stopwatch.figure(f"{what} over the last release", ratio, "{:.2f}×")
