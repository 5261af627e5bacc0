"""The settings with which loops are compiled, and the cache that keeps them."""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import caching, serialize
from numba.extending import is_jitted, overload

from fracdolfinx.core.caches import announce_compiling, private_folder


class _PrivateLocator(caching.InTreeCacheLocator):
    """The last resort, where neither the package's folder nor the home folder can be written."""

    def get_cache_path(self) -> str:
        return str(private_folder() / "numba" / self.get_suitable_cache_subpath(self._py_file))


class _Locating(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _PrivateLocator)


class _Files:
    """A file for each signature of a function, which says what it was compiled from.

    Numba's own files are numbered in an index. After a kill between writing the two, or when two
    processes take the same number, the index leads to the wrong code.
    """

    def __init__(self, stem: Path, stamp: object) -> None:
        self._stem, self._stamp = stem, (numba.__version__, stamp)

    def _path(self, key: tuple) -> Path:
        # Without the hash of the code, so that an edit replaces the file.
        return Path(f"{self._stem}.{hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]}.nbc")

    def load(self, key: tuple) -> Any:
        # Unpickling a damaged file can raise anything.
        with suppress(Exception), self._path(key).open("rb") as file:
            if pickle.load(file) == self._stamp and pickle.load(file) == key:
                return pickle.load(file)
        announce_compiling()
        return None

    def save(self, key: tuple, code: Any) -> None:
        partial = Path(f"{self._stem}.{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                file.writelines(map(serialize.dumps, (self._stamp, key, code)))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    _impl_class = _Locating

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _Files(stem, self._impl.locator.get_source_stamp())

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk costs the next run some time, and need not stop this one.
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled_with(**options: Any) -> Callable[[Callable], Any]:
    """`numba.njit` with these options, cached on disk."""

    def decorate(function: Callable) -> Any:
        dispatcher = numba.njit(**options)(function)
        if is_jitted(dispatcher):
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


# Fused multiply-add only: NaN and infinity must keep their meaning.
compiled = compiled_with(fastmath={"contract"}, error_model="numpy")
# For loops that sum, which vectorise only if the order of the terms is free.
summing = compiled_with(fastmath={"contract", "reassoc"}, error_model="numpy")


def entry(values: Any, i: int) -> Any:
    """values[i], where a number stands for the same value at every i."""
    return values if isinstance(values, float) else values[i]


@overload(entry, inline="always")
def _compile_entry(values, i):  # type: ignore[no-untyped-def]  # Numba compares signatures
    if isinstance(values, types.Array):
        return lambda values, i: values[i]
    return lambda values, i: values
