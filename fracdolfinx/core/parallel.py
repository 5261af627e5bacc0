"""Agreeing across ranks: on numbers, and on errors, so that no rank waits for ever."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from fracdolfinx.core.errors import SolverError

T = TypeVar("T")
_ALONE = nullcontext()


def any_rank(comm: MPI.Comm, flag: bool | np.bool_) -> bool:
    """Whether `flag` holds on some rank."""
    if comm.size == 1:
        return bool(flag)
    buffer = np.array([flag], dtype=np.int32)
    comm.Allreduce(MPI.IN_PLACE, buffer, op=MPI.MAX)
    return bool(buffer[0])


def greatest(comm: MPI.Comm, value: float) -> float:
    """The greatest of all ranks' values."""
    return global_range(comm, (value, value))[1]


def global_range(comm: MPI.Comm, local: tuple[float, float]) -> tuple[float, float]:
    """The (least, greatest) that spans those of all ranks."""
    if comm.size == 1:
        return local
    ends = np.array([-local[0], local[1]], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return -ends.item(0), ends.item(1)


def raise_together(comm: MPI.Comm, error: Exception | None) -> None:
    """Raise on every rank if any rank holds an error; the lowest such rank's is used."""
    if not any_rank(comm, error is not None):
        return
    if comm.size == 1 and error is not None:
        raise error
    errors = comm.allgather(_portable(error))
    first = next(rank for rank, found in enumerate(errors) if found is not None)
    raise error if error is not None and first == comm.rank else errors[first]


def together(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Run a block that may fail on some ranks only. The block must not communicate."""
    return _ALONE if comm.size == 1 else _sharing_errors(comm)


@contextmanager
def _sharing_errors(comm: MPI.Comm) -> Iterator[None]:
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_together(comm, error)


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and give every rank its result or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SolverError(f"{type(error).__name__}: {error}")


def machine_count(comm: MPI.Comm) -> int:
    """How many machines the ranks are spread over."""
    return len(set(comm.allgather(MPI.Get_processor_name())))


@cache
def limit_threads() -> None:
    """Under MPI, keep each rank's BLAS to one thread: the ranks already fill the cores."""
    if MPI.COMM_WORLD.size > 1:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
