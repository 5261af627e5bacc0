"""Where compiled code goes when the home folder cannot hold it, and the notice of compiling."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from fracdolfinx.core.errors import SolverError

NOTICE = "compiling for this machine, which can take half a minute; later runs reuse the result"
_OPTION_FILES = ("dolfinx/dolfinx_jit_options.json", "ffcx/ffcx_options.json")
_quiet = ContextVar("quiet", default=False)


@cache
def private_folder() -> Path:
    """A temporary folder that only this user can enter, and that later runs find again."""
    try:
        folder = Path(tempfile.gettempdir()) / f"fracdolfinx-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(mode=0o700)
        # Code is loaded from here, and anyone could have taken the name first.
        with suppress(OSError):
            status = folder.lstat()
            ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
            if ours and status.st_mode & 0o777 == 0o700:
                return folder
        folder = Path(tempfile.mkdtemp(prefix="fracdolfinx-"))
    except OSError as error:
        raise SolverError(
            f"there is no folder for compiled code ({error}); set TMPDIR to one that you can write"
        ) from None
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def tolerate_missing_home() -> None:
    """Redirect the lookups in the home folder on which DOLFINx and FFCx would fail."""
    try:
        Path.home()
    except RuntimeError:
        os.environ["HOME"] = str(private_folder())
    for name in _OPTION_FILES:
        try:
            (_user_folder("XDG_CONFIG_HOME", ".config") / name).open().close()
        except FileNotFoundError:
            continue
        except OSError:
            os.environ["XDG_CONFIG_HOME"] = str(private_folder() / "config")


def place_matplotlib_cache() -> None:
    """Before Matplotlib is imported: spare it a warning and a search for fonts at every run."""
    if os.environ.get("MPLCONFIGDIR"):
        return
    for variable, usual in ("XDG_CONFIG_HOME", ".config"), ("XDG_CACHE_HOME", ".cache"):
        folder = _user_folder(variable, usual) / "matplotlib"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            os.environ["MPLCONFIGDIR"] = str(private_folder() / "matplotlib")


def _user_folder(variable: str, usual: str) -> Path:
    return Path(os.environ.get(variable) or Path.home() / usual)


def announce_compiling() -> None:
    """Say why nothing seems to happen: once, and on the first rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if not _quiet.get() and not (mpi and mpi.Is_initialized() and mpi.COMM_WORLD.rank):
        _print_notice()


@cache
def _print_notice() -> None:
    from tqdm import tqdm

    # Through tqdm, so that a progress bar is drawn again below it.
    tqdm.write(NOTICE, file=sys.stderr)


@contextmanager
def compiling_quietly(quiet: bool) -> Iterator[None]:
    """Leave the notice out, if `quiet`."""
    token = _quiet.set(quiet)
    try:
        yield
    finally:
        _quiet.reset(token)
