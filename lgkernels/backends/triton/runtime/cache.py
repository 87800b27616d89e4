"""Triton's files on disk. It would load whatever a crash has left of them, and stop at a full disk."""

import hashlib
import logging
import tempfile
from functools import cache
from pathlib import Path

from triton.runtime.cache import FileCacheManager


class Cache(FileCacheManager):
    """A file that does not match its seal is compiled again. One that cannot be kept lasts as long as the process."""

    def __init__(self, key: str, override: bool = False, dump: bool = False) -> None:
        try:
            super().__init__(key, override, dump)
        except OSError:
            self._move_to_scratch()

    def put(self, data: object, filename: str, binary: bool = True) -> str:
        content = data if isinstance(data, bytes) else str(data).encode()
        try:
            return self._put_sealed(content, filename)
        except OSError:
            self._move_to_scratch()
            return self._put_sealed(content, filename)

    def get_file(self, filename: str) -> str | None:
        return super().get_file(filename) if _is_whole(Path(self.cache_dir, filename)) else None

    def get_group(self, filename: str) -> dict[str, str] | None:
        sealed = (seal.with_suffix("") for seal in Path(self.cache_dir).glob("*.seal"))
        return super().get_group(filename) if all(map(_is_whole, sealed)) else None

    def _put_sealed(self, content: bytes, filename: str) -> str:
        super().put(hashlib.sha256(content).digest(), f"{filename}.seal")
        return super().put(content, filename)

    def _move_to_scratch(self) -> None:
        self.cache_dir = str(Path(_scratch().name, self.key))


def _is_whole(path: Path) -> bool:
    """Other programs write to the same cache, without seals."""
    seal = path.with_name(f"{path.name}.seal")
    try:
        return not seal.exists() or seal.read_bytes() == hashlib.sha256(path.read_bytes()).digest()
    except OSError:
        return False


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    logging.getLogger("lgkernels").warning("compiled kernels cannot be kept: set TRITON_CACHE_DIR")
    return tempfile.TemporaryDirectory()
