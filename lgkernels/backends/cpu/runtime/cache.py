"""Compiled kernels on disk: one file for each variant, named by all that decides its code.

Numba's own cache numbers the variants in a shared index, which jobs that compile at once mix up.
"""

import contextlib
import hashlib
import logging
import pickle
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from lgkernels.backends.compiled import source_digest

_BUILD = source_digest(), numba.__version__, llvmlite.__version__
_SEAL_BYTES = hashlib.sha256().digest_size


class Cache(FunctionCache):
    """A cache that never fails a run: what cannot be read is compiled again, and what cannot be written is dropped."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Variants(Path(self.cache_path), self._impl.filename_base)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _say_once(logging.WARNING, f"compiled kernels cannot be kept ({error.strerror}): set NUMBA_CACHE_DIR")


class _Variants:
    def __init__(self, folder: Path, kernel: str) -> None:
        self._folder, self._kernel = folder, kernel

    def load(self, key: Any) -> Any:
        path = self._path(key)
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:_SEAL_BYTES] == _seal(path, code := content[_SEAL_BYTES:]):
                return pickle.loads(code)
        _say_once(logging.INFO, "compiling kernels for this processor; later runs will reuse them")
        return None

    def save(self, key: Any, compiled: Any) -> None:
        path, code = self._path(key), dumps(compiled)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(_seal(path, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """The key has the argument types and the processor."""
        return self._folder / f"{self._kernel}-{hashlib.sha256(repr((key, _BUILD)).encode()).hexdigest()[:32]}.nbc"


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


@cache
def _say_once(level: int, message: str) -> None:
    logging.getLogger("lgkernels").log(level, message)
