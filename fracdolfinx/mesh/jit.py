"""Compiling UFL. Every form and expression of the package goes through here.

FFCx builds inside its cache, and takes a source file there for a sign that another process is at
work. So a module is built in a folder of its own, and moved into the cache once it is whole.
"""

import logging
import os
import shlex
import shutil
import sysconfig
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

import cffi
import ffcx.naming
import ufl
from dolfinx import default_scalar_type, fem, jit
from ffcx.codegeneration import jit as ffcx_jit

from fracdolfinx.core.arrays import Array
from fracdolfinx.core.caches import announce_compiling, private_folder, tolerate_missing_home
from fracdolfinx.core.errors import SolverError
from fracdolfinx.core.parallel import together

# A form, or an expression with its reference points.
Source: TypeAlias = ufl.Form | tuple[ufl.core.expr.Expr, Array]

# FFCx takes the last for the mark of a finished module, so it is moved last.
_SUFFIXES = (sysconfig.get_config_var("EXT_SUFFIX"), ".c", ".c.cached")
_BUILDING = "building-"
_ABANDONED_AFTER_SECONDS = 86_400


def compile_form(form: ufl.Form) -> fem.Form:
    """The form, ready to assemble. Collective."""
    if not isinstance(form, ufl.Form):
        return fem.form(form)
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return fem.form(form, jit_options={"cache_dir": _cache_holding(form, comm)})


def compile_expression(
    expression: ufl.core.expr.Expr, reference: Array, comm: MPI.Comm
) -> fem.Expression:
    """The expression, ready to evaluate at these reference points. Collective."""
    options = {"cache_dir": _cache_holding((expression, reference), comm)}
    return fem.Expression(expression, reference, comm, jit_options=options)


def _cache_holding(source: Source, comm: MPI.Comm) -> Path:
    # The other ranks then find it ready, unless their machine has a cache of its own.
    for turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if turn:
                folder = _find_or_build(source)
    return folder


def _find_or_build(source: Source) -> Path:
    tolerate_missing_home()
    name, usual = _module_name(source), jit.get_options()["cache_dir"].absolute()
    # A cache may be read-only, over its quota, or on a disk from which no code may be loaded.
    with suppress(OSError, ImportError):
        return _provide(source, name, usual)
    try:
        return _provide(source, name, private_folder() / "fenics")
    except (OSError, ImportError) as error:
        raise SolverError(
            f"cannot keep compiled forms in {usual}, nor in {private_folder()} ({error}); set "
            "XDG_CACHE_HOME to a folder that you can write, and run programs from"
        ) from None


def _module_name(source: Source) -> str:
    """The name that FFCx gives the module. It has no public function for this."""
    options = jit.get_options()
    tag = ffcx_jit._compute_option_signature(ffcx.get_options(_compiler_options(source)))
    tag += ffcx_jit._compilation_signature(
        options["cffi_extra_compile_args"], options["cffi_debug"]
    )
    kind = "forms" if isinstance(source, ufl.Form) else "expressions"
    sources: list[Any] = [source]
    return f"libffcx_{kind}_{ffcx.naming.compute_signature(sources, tag)}"


def _compiler_options(source: Source) -> dict[str, Any]:
    """As `fem.form` and `fem.Expression` choose them."""
    typed = source[0] if isinstance(source, tuple) else None
    return {"scalar_type": getattr(typed, "dtype", default_scalar_type)}


def _load(source: Source, folder: Path) -> None:
    """Load the module from the folder, where FFCx first builds it if it is missing."""
    jit.ffcx_jit(MPI.COMM_SELF, source, _compiler_options(source), {"cache_dir": folder})


def _provide(source: Source, name: str, cache: Path) -> Path:
    files = [name + suffix for suffix in _SUFFIXES]
    if all((cache / file).exists() for file in files):
        with suppress(ImportError):
            _load(source, cache)
            return cache
    cache.mkdir(parents=True, exist_ok=True)
    for folder in cache.glob(f"{_BUILDING}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(folder)
    with tempfile.TemporaryDirectory("", _BUILDING, cache, ignore_cleanup_errors=True) as building:
        _build(source, Path(building))
        for file in files:
            with Path(building, file).open("rb") as built:
                os.fsync(built.fileno())
            Path(building, file).replace(cache / file)
    return cache


def _build(source: Source, folder: Path) -> None:
    announce_compiling()
    handlers = logging.root.handlers
    try:
        _load(source, folder)
    except cffi.VerificationError as error:
        raise SolverError(f"cannot compile a form: {_cause(error)}") from None
    finally:
        # FFCx replaces them, and puts them back only after a success.
        logging.root.handlers = handlers


def _cause(error: Exception) -> str:
    command = os.environ.get("CC", sysconfig.get_config_var("CC")) or ""
    compiler = next(iter(shlex.split(command)), "")
    if not shutil.which(compiler):
        return (
            f"DOLFINx needs a C compiler, and '{compiler}' was not found. Install one (on Debian, "
            "'apt-get install gcc libc6-dev'), load your cluster's module, or set CC to its path"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers are missing; on Debian, 'apt-get install python3-dev'"
    return f"the C compiler '{compiler}' failed ({error})"
