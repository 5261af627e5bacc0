"""Locks against a second run. The system frees them when a process ends, however it ends."""

import errno
import fcntl
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fracdolfinx.core.errors import InputError


def lock_beside(path: Path) -> Path:
    """The hidden file whose lock stands for `path`."""
    return path.with_name(f".{path.name}.lock")


@contextmanager
def locked(path: Path, what: str, advice: str) -> Iterator[None]:
    """Hold a lock on a file that is made for it, or refuse `what`. For one rank."""
    # Not for ever, since some network file systems give a file a new identity at every look.
    for attempts_left in (3, 2, 1, 0):
        with open(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), "r+b", 0) as file:
            if _is_taken(file.fileno()):
                holder = re.fullmatch(rb"process \d+ on [\w.-]+", file.read(300))
                who = f" ({holder[0].decode()})" if holder else ""
                raise InputError(
                    f"{what} is in use by another run{who}; wait for it to end, stop it, "
                    f"or {advice}"
                )
            # The last holder may have removed the file after it was opened here.
            if attempts_left and not _is_at(file.fileno(), path):
                continue
            try:
                with suppress(OSError):
                    file.truncate()
                    file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
                yield
            finally:
                with suppress(OSError):
                    if _is_at(file.fileno(), path):
                        path.unlink()
            return


def _is_taken(descriptor: int) -> bool:
    try:
        # Unlike flock, this kind of lock reaches other machines on every cluster file system.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means a file system without locks, which must not stop a run.
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.lstat())
    except FileNotFoundError:
        return False
