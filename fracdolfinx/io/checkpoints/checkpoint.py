"""Saving a run as it goes, and resuming it on any number of ranks."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from types import FrameType
from typing import Any

from mpi4py import MPI

from fracdolfinx import __version__
from fracdolfinx.core.errors import InputError, Interrupted, brief, require_count
from fracdolfinx.core.hashes import Fingerprint, differences
from fracdolfinx.core.parallel import any_rank, on_root, together
from fracdolfinx.io.checkpoints.archive import Archive, peek
from fracdolfinx.io.folder import writing
from fracdolfinx.io.locks import lock_beside, locked
from fracdolfinx.stepping.record import GROWING
from fracdolfinx.stepping.run import Run

# A signal repeated after this many seconds no longer waits for the step to end.
_PATIENCE = 5.0


@dataclass(frozen=True)
class Checkpoint:
    """The `checkpoint` argument of `solve` and `evolve`.

    While the run lasts, SIGINT and SIGTERM save it at the end of the step and then raise
    `KeyboardInterrupt`.

    Attributes:
        path: The file. It is replaced atomically, so it is always whole. While a long run lasts,
            its times and probes are kept beside it, under the same name with ".journal" added.
        every: Save every so many steps, and at the end. With None, save on a signal, and at the
            end of a run that was resumed.
        resume: Continue from the file if it exists. Otherwise an existing file is refused.
    """

    path: str | Path
    every: int | None = None
    _: KW_ONLY
    resume: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | Path):
            raise InputError(f"a checkpoint needs a file's path, not {brief(self.path)}")
        if self.every is not None:
            require_count("checkpoint_every", self.every)

    def stored_scheme(self, comm: MPI.Comm) -> str | None:
        """See `Checkpointer.stored_scheme`. A damaged file is reported when it is attached."""
        if not self.resume:
            return None
        scheme = on_root(
            comm, lambda: peek(Path(self.path)).get("problem", {}).get("method.scheme")
        )
        return scheme if isinstance(scheme, str) else None

    @contextmanager
    def attach(self, run: Run) -> Iterator[Callable[[], None]]:
        """See `Checkpointer.attach`."""
        path = Path(self.path)
        archive, fingerprint = Archive(path, run.comm, run.space_of), run.fingerprint()
        with ExitStack() as stack:
            try:
                _lock(path, run, stack)
            except InputError:
                # Waiting for the other run would not help if the file is not this problem's.
                if self.resume and on_root(run.comm, path.exists):
                    _matching_header(path, archive, fingerprint)
                raise
            yield stack.enter_context(self._keeping(run, path, archive, fingerprint))

    @contextmanager
    def _keeping(
        self, run: Run, path: Path, archive: Archive, fingerprint: Fingerprint
    ) -> Iterator[Callable[[], None]]:
        if exists := on_root(run.comm, path.exists):
            if not self.resume:
                raise InputError(f"checkpoint {path} exists; pass resume=True, or remove it")
            run.restore(archive.read(_matching_header(path, archive, fingerprint)))

        def after_step() -> None:
            state, finished = run.state, run.controller.finished
            stop = any_rank(run.comm, signalled()) and not finished
            due = self.every and state.step % self.every == 0
            # A file that is left behind must not rewind a finished run.
            if stop or due or (finished and (self.every or exists)):
                header = {"written_by": __version__, "step": state.step, "t": state.t}
                snapshot = run.snapshot()
                growing = [] if stop or finished else [key for key in GROWING if key in snapshot]
                archive.write(header | {"problem": fingerprint}, snapshot, growing)
            if stop:
                raise Interrupted(f"stopped at step {state.step}, t = {state.t:g}; saved to {path}")

        with _deferring_signals() as signalled:
            yield after_step


def _lock(path: Path, run: Run, stack: ExitStack) -> None:
    with together(run.comm), writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Where no lock can be made, no checkpoint can be written either.
        with suppress(OSError):
            if run.comm.rank == 0:
                what, advice = f"the checkpoint {path}", "give this run another path"
                stack.enter_context(locked(lock_beside(path), what, advice))


def _matching_header(path: Path, archive: Archive, fingerprint: Fingerprint) -> dict[str, Any]:
    header = archive.read_header()
    if changed := differences(header["problem"], fingerprint):
        raise InputError(
            f"checkpoint {path} belongs to another problem, which differs in: {', '.join(changed)}"
        )
    return header


@contextmanager
def _deferring_signals() -> Iterator[Callable[[], bool]]:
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
