"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

ANOTHER_NAME = "choose another name (--force would destroy what is there)"


def target_of(path: Path) -> Path:
    return Path(os.path.realpath(path)) if path.is_symlink() else path


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[BinaryIO]:
    """Write a draft in `folder`, by default beside `path`, and then put it in the place of what `path` leads to."""
    with replacing_together() as replace, replace(path, folder) as file:
        yield file


@contextmanager
def replacing_together() -> Iterator[Callable[[Path, Path | None], AbstractContextManager[BinaryIO]]]:
    """Yield a function like `replacing`, whose files all take their places only when all are written."""
    drafts: dict[Path, Path] = {}

    @contextmanager
    def drafted(path: Path, folder: Path | None) -> Iterator[BinaryIO]:
        target = target_of(path)
        drafts[draft := (folder or target.parent) / f".{secrets.token_hex(8)}.draft"] = path
        with _naming(path), draft.open("w+b") as file:
            _inherit_access(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())

    try:
        yield drafted
        for draft, path in drafts.items():
            with _naming(path):
                draft.replace(target_of(path))
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from None


def _inherit_access(old: Path, new: Path) -> None:
    """Give the new file the old one's owner and mode, as far as there is one and the system allows it."""
    with suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copystat(old, new)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the system's lock, which ends with its process. A marker file would outlast a kill, and bar the next run."""
    import fcntl

    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            yield
        finally:
            # A forked worker may keep the file open.
            fcntl.flock(file, fcntl.LOCK_UN)


def check_writable(path: Path, force: bool = True) -> None:
    """Refuse a path that cannot be written. Call this before long work, which would otherwise be lost."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give a file name")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe: give a file name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists: {ANOTHER_NAME}")
    if not ((folder := target_of(path).parent).is_dir() and os.access(folder, os.W_OK)):
        raise OSError(f"cannot write {path}: the folder {folder} is missing or read-only")
