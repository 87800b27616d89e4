"""Whatever stops a run, and whatever is done to its file, nothing that was there is lost."""

import errno
import io
import itertools
import os
import pickle
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import lgmodel
from tests.lgmodel.sampling.run.test_store import assert_same, forks, in_child
from tests.marks import quick

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
BATCH = 2


def sample(**options):
    schedule = lgmodel.HMCSchedule(trajectories=1, steps=2, step_size=0.1)
    run = {"n": 4, "seed": 1, "method": "hmc", "schedule": schedule, "batch_size": BATCH, "progress": False}
    return lgmodel.sample(**{"group": "U2", "beta": 2, "lattice": (2, 3)} | run | options)


def stopped_after(batches, **options):
    seen = itertools.count()

    def callback(*_):
        if next(seen) == batches:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sample(**options, callback=callback)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run.h5"


def is_file_operation(function):
    if isinstance(getattr(function, "__self__", None), io.IOBase):
        return function.__name__ in ("write", "truncate", "flush", "close", "__exit__")
    return function.__name__ in (
        "open",
        "mkdir",
        "rmdir",
        "unlink",
        "replace",
        "fsync",
        "chmod",
        "chown",
        "flock",
    ) and (function.__module__ in ("posix", "io", "_io", "fcntl"))


@forks
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "kill"])
@pytest.mark.parametrize("before", [0, 2], ids=["new", "extended"])
@quick(before=0, number=signal.SIGTERM)
def test_an_interrupt_at_each_file_operation_loses_no_finished_batch(before, number, out, tmp_path_factory):
    def interrupted(moment):
        operations = itertools.count()

        def watch(frame, event, function):
            if event == "c_call" and is_file_operation(function):
                if next(operations) == moment:
                    sys.setprofile(None)
                    os.kill(os.getpid(), number)
            elif event == "return" and frame.f_code.co_name == "write_piece":
                os.write(log, b".")

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.setprofile(watch)
        try:
            sample(n=n, out=out)
        except KeyboardInterrupt:
            os._exit(130)
        sys.setprofile(None)

    n, old, log = before + 2 * BATCH, tmp_path_factory.mktemp("old") / "run.h5", os.memfd_create("saved batches")
    wanted, first, redrawn = sample(n=n), before and sample(n=before, out=old), set()
    for moment in itertools.count():
        if before:
            shutil.copyfile(old, out)
        start, child = os.lseek(log, 0, os.SEEK_CUR), in_child(partial(interrupted, moment))
        child.join()
        if not child.exitcode:
            break
        assert child.exitcode == (130 if number == signal.SIGINT else -number)
        if before or out.exists():
            assert_same(loaded := lgmodel.load(out), wanted if len(loaded) == n else first)
        saved, drawn = os.lseek(log, 0, os.SEEK_CUR) - start, []
        assert_same(sample(n=n, out=out, callback=lambda *_, drawn=drawn: drawn.append(1)), wanted)
        assert len(drawn) <= 2 - saved
        assert list(out.parent.iterdir()) == [out]
        redrawn.add(len(drawn))
        out.unlink()
    assert moment > 40 and redrawn == {0, 1, 2}


def test_extending_keeps_all_that_the_user_added(out):
    sample(out=out)
    with h5py.File(out, "r+") as file:
        file.attrs["note"], file["links"].attrs["unit"] = "β = 2 <b>", np.float32(0.1)
        file["flow/t0"] = [1.5, 2.5]
        file["alias"], file["elsewhere"] = h5py.SoftLink("/flow/t0"), h5py.ExternalLink("missing.h5", "/x")
        file.attrs["scale"] = file["flow/t0"].ref
    assert_same(sample(n=7, out=out), sample(n=7))
    with h5py.File(out) as file:
        assert (file.attrs["note"], file["links"].attrs["unit"]) == ("β = 2 <b>", np.float32(0.1))
        assert list(file["alias"]) == list(file[file.attrs["scale"]]) == [1.5, 2.5]
        assert file.get("elsewhere", getlink=True).filename == "missing.h5"


@pytest.mark.parametrize(
    "write",
    [lambda path: sample(n=6, out=path), lambda path: sample(n=6).save(path, force=True)],
    ids=["extended", "saved"],
)
def test_a_link_stays_and_its_target_keeps_its_mode(write, out, tmp_path):
    (target := tmp_path / "scratch" / "data.h5").parent.mkdir()
    sample(out=target)
    target.chmod(0o640)
    out.symlink_to(target.relative_to(tmp_path))
    write(out)
    assert out.is_symlink() and target.stat().st_mode & 0o777 == 0o640
    assert_same(lgmodel.load(target), sample(n=6))


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_costs_a_warning(number, out, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(RuntimeWarning, match="cannot be locked"):
        stopped_after(1, out=out)
        assert_same(sample(out=out), sample())
    assert list(out.parent.iterdir()) == [out]


def test_the_finished_batches_of_an_unfinished_run_are_read(out):
    stopped_after(2, n=8, out=out)
    with pytest.raises(FileExistsError, match=r"can be loaded from .*run\.h5\.unfinished"):
        sample(beta=3, n=8, out=out)
    assert_same(lgmodel.load(f"{out}.unfinished"), sample())


def test_a_damaged_piece_costs_only_its_batch(out):
    stopped_after(2, n=6, out=out)
    first, _ = sorted(Path(f"{out}.unfinished").glob("[0-9]*"))
    first.write_bytes(first.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"Delete the files {first.name[:21]}"):
        sample(n=6, out=out)
    first.unlink()
    drawn = []
    assert_same(sample(n=6, out=out, callback=lambda *_: drawn.append(1)), sample(n=6))
    assert len(drawn) == 1


def test_an_extension_ends_though_its_file_has_moved(out):
    sample(out=out)
    stopped_after(1, n=8, out=out)
    out.rename(out.with_name("kept.h5"))
    with pytest.warns(RuntimeWarning, match="drawn again"):
        assert_same(sample(n=8, out=out), sample(n=8))


def test_a_file_that_appears_during_a_run_is_not_overwritten(out):
    with pytest.raises(FileExistsError):
        sample(out=out, callback=lambda *_: out.write_text("notes"))
    assert out.read_text() == "notes"
    out.unlink()
    assert_same(sample(out=out, callback=lambda *_: pytest.fail("it ran again")), sample())


@pytest.mark.parametrize("whose", ["another program's", "newer"])
def test_an_intact_file_is_neither_called_damaged_nor_to_be_forced(whose, out):
    if whose == "newer":
        sample(out=out)
    with h5py.File(out, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(FileExistsError, match=r"another program|upgrade") as refusal:
        sample(out=out)
    assert "damaged" not in str(refusal.value) and "force" not in str(refusal.value)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_the_user_may_open_a_file_beside_us(mode, out):
    ensemble = sample(out=out)
    with h5py.File(out, mode):
        assert_same(lgmodel.load(out), ensemble)


def test_a_loaded_ensemble_never_gives_another_files_links(out, tmp_path):
    ensemble, other = sample(out=out), sample(seed=2).save(tmp_path / "other.h5")[0]
    pickled = pickle.dumps(ensemble)
    shutil.copyfile(other, out)
    with pytest.raises(ValueError, match="overwritten"):
        ensemble.measure()
    out.unlink()
    assert torch.equal(pickle.loads(pickled).links, sample().links.cpu())
