"""Writing a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[BinaryIO]:
    """The file is written in `folder`, by default its own, and then takes the place of what is at `path`."""
    draft = (folder or path.parent) / f".{secrets.token_hex(8)}.draft"
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: Path, force: bool = True) -> None:
    """For use before long work, which would otherwise be lost."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give a file name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists: choose another name, or replace it with --force")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise OSError(f"cannot write {path}: the folder {path.parent} is missing or read-only")
