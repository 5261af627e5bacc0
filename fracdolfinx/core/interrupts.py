"""Holding SIGINT and SIGTERM back until all ranks can stop at the same place."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from mpi4py import MPI

from fracdolfinx.core.parallel import any_rank

INTERRUPTED = "interrupted"
# A signal repeated after this many seconds no longer waits for the step to end.
_PATIENCE = 5.0


class StopRequested(KeyboardInterrupt):
    """Raised on all ranks, once any has had a signal."""


def stop_if(comm: MPI.Comm, signalled: Callable[[], bool]) -> None:
    """Raise `StopRequested` if any rank has been signalled. Collective."""
    if any_rank(comm, signalled()):
        raise StopRequested


@contextmanager
def deferring_signals() -> Iterator[Callable[[], bool]]:
    """Gives what tells whether this rank has had one. A later signal acts at once."""
    received: list[float] = []

    def note(number: int, frame: FrameType | None) -> None:
        received.append(time.monotonic())
        if received[-1] - received[0] > _PATIENCE:
            signal.signal(number, earlier[signal.Signals(number)])
            signal.raise_signal(number)

    main = threading.current_thread() is threading.main_thread()
    earlier = {
        n: signal.signal(n, note) or signal.SIG_DFL for n in (signal.SIGINT, signal.SIGTERM) if main
    }
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            if signal.getsignal(number) is note:
                signal.signal(number, handler)
