#!/usr/bin/env bash
# Makes .venv with python, mpirun and fracdolfinx, and does nothing when that is up to date.
# PYTHON names the interpreter for a new .venv.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system.sh

venv=$PWD/.venv
python=$venv/bin/python
# Written last, so an interrupted set-up never looks finished.
stamp=$venv/setup.done
wanted="$(cat pyproject.toml scripts/setup.sh | cksum) $PWD"

has_commands() { [ -x "$python" ] && [ -x "$venv/bin/mpirun" ] && [ -x "$venv/bin/fracdolfinx" ]; }

has_dolfinx() {
    "$1" - >/dev/null 2>&1 <<'PYTHON'
import sys
from mpi4py import MPI
import dolfinx, numpy, petsc4py
assert sys.version_info >= (3, 11) and dolfinx.__version__.startswith("0.11.")
assert dolfinx.has_petsc4py and dolfinx.default_scalar_type is numpy.float64
PYTHON
}

# Prints the path of an active Python, other than that of .venv, that already has DOLFINx.
find_dolfinx() {
    local candidate
    for candidate in "${PYTHON:-python3}" "${PYTHON:-python}"; do
        if [[ $(command -v "$candidate") != "$venv"/* ]] && has_dolfinx "$candidate"; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
}

# Lets .venv see the packages and the mpirun of the environment of $1, which stays unchanged.
# venv's --system-site-packages would not do: the official images keep theirs in a venv too.
borrow_environment() {
    local packages mpirun
    packages=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$1" -P - >"$packages/with_dolfinx.pth" <<'PYTHON'
import glob, os, sys, sysconfig
# mpi4py's wheel looks for an MPI wheel's library only in the environment that is running.
for library in glob.glob(glob.escape(sys.prefix) + "/lib/libmpi.so.*")[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!a})")
for folder in sys.path:
    if os.path.isdir(folder) and not folder.endswith("lib-dynload"):
        if folder != sysconfig.get_path("stdlib"):
            print(f"import site; site.addsitedir({os.path.abspath(folder)!a})")
PYTHON
    mpirun=$(PATH="$(dirname "$1"):$PATH" command -v mpirun) ||
        fail "$1 has DOLFINx, but there is no mpirun beside it or on PATH"
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$mpirun" >"$venv/bin/mpirun"
    chmod +x "$venv/bin/mpirun"
}

create() {
    local host base
    host=$(find_dolfinx)
    if [ -n "$host" ]; then
        say "Using the DOLFINx of $host"
        base=$host
    else
        require_wheel_platform
        base=$(find_python)
        say "Installing DOLFINx for $base; this takes a few minutes"
    fi
    [[ $base != "$venv"/* ]] || fail "PYTHON must name an interpreter outside .venv"
    require_build_tools "$base"
    rm -rf "$venv"
    "$base" -m venv "$venv"
    [ -z "$host" ] || borrow_environment "$host"
}

install() {
    local extras=dolfinx,geotiff,dev
    if compgen -G "$venv/lib/python*/site-packages/with_dolfinx.pth" >/dev/null; then
        extras=geotiff,dev
    fi
    "$python" -m pip install --quiet --disable-pip-version-check --editable ".[$extras]" ||
        fail "pip could not install the packages; its reason is above"
    require_build_tools "$python"
    require_gmsh_libraries "$python"
}

works() {
    has_commands && "$python" -m pip --version >/dev/null && "$venv/bin/mpirun" -n 1 "$python" -c '
from mpi4py import MPI
import dolfinx.fem.petsc, gmsh, matplotlib, numba, pytest, scipy.special, fracdolfinx' </dev/null
}

# A .venv that was moved, or whose Python or DOLFINx is gone, cannot be mended in place.
can_update() {
    has_dolfinx "$python" && "$python" -m pip --version >/dev/null 2>&1 &&
        grep -qF "$venv" "$venv/bin/pip" && [ -x "$venv/bin/mpirun" ]
}

if has_commands && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
    exit 0
fi
PATH=":$PATH:"
PATH=${PATH//":$venv/bin:"/:}
PATH=${PATH:1:${#PATH}-2}
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
rm -f "$stamp"
ready=false
if can_update; then
    say "Updating .venv"
    install
    if works; then ready=true; else say "That .venv is broken, so it is made again"; fi
fi
if ! $ready; then
    create
    install
    works || fail "the new .venv does not work; the reason is above"
fi
echo "$wanted" >"$stamp"
say "Ready. To use the commands directly: source .venv/bin/activate"
