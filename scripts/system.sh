# shellcheck shell=bash
# Finding a Python and installing system packages. The other scripts source this file.

say() { printf '%s\n' "$*" >&2; }
fail() { say "error: $*"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

# install_packages PURPOSE "DEBIAN PACKAGES" "FEDORA PACKAGES"
install_packages() {
    local command
    if have apt-get; then
        command="apt-get update && apt-get install -y --no-install-recommends $2"
    elif have dnf; then
        command="dnf install -y $3"
    else
        fail "$1 needs system packages. Their names on Debian are: $2"
    fi
    say "Installing system packages for $1: $command"
    # One unreachable third-party source fails the update, and need not stop the install.
    local script="export DEBIAN_FRONTEND=noninteractive; ${command/ &&/;}"
    if [ "$(id -u)" = 0 ]; then
        sh -c "$script" >&2 && return
    elif have sudo && { [ -t 0 ] || sudo -n true 2>/dev/null; }; then
        sudo sh -c "$script" >&2 && return
    fi
    fail "$1 needs system packages. Install them, then try again:
    sudo sh -c '$command'"
}

# The DOLFINx wheel needs Python 3.12. A name on PATH may be a shim that runs nothing.
suits_wheel() {
    "$1" -c 'import ctypes, ssl, sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# Prints the path of a Python that can install the DOLFINx wheel.
find_python() {
    local candidate
    if [ -n "${PYTHON:-}" ]; then
        suits_wheel "$PYTHON" || fail "PYTHON=$PYTHON is not a working Python 3.12 or newer"
        command -v "$PYTHON"
        return
    fi
    for candidate in python3.12 python3.13 python3 python3.14 python /usr/bin/python3 \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python; do
        if suits_wheel "$candidate"; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    if have uv; then
        uv python find --system '>=3.12' >/dev/null 2>&1 || uv python install 3.12 >&2 || true
        candidate=$(uv python find --system '>=3.12' 2>/dev/null) || true
        if suits_wheel "$candidate"; then
            echo "$candidate"
            return
        fi
    fi
    if [ ! -x /usr/bin/python3 ]; then
        install_packages "Python" "python3 ca-certificates" "python3"
        if suits_wheel /usr/bin/python3; then
            echo /usr/bin/python3
            return
        fi
    fi
    fail "found no Python 3.12 or newer that runs. Install one, for example with
    uv python install 3.12    or    pyenv install 3.12
or name one with PYTHON=/path/to/python. docs/install.md also describes conda and Docker."
}

require_wheel_platform() {
    local glibc
    glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || true
    glibc=${glibc#glibc 2.}
    if [ "$(uname -sm)" != "Linux x86_64" ] || [ "${glibc%%.*}0" -lt 340 ]; then
        fail "the DOLFINx wheel is for Linux x86-64 with glibc 2.34 or newer. Here, get DOLFINx from
conda (conda env create -f environment.yml), activate it and try again, or use Docker."
    fi
}

# DOLFINx compiles its forms, against the headers of the Python given.
require_build_tools() {
    local debian="" fedora="" version compiler=${CC:-cc}
    version=$("$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    if ! have "${compiler%% *}" && ! have gcc; then
        debian+=" gcc libc6-dev" fedora+=" gcc"
    fi
    if [ ! -f "$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ]; then
        debian+=" python$version-dev" fedora+=" python$version-devel"
    fi
    if ! "$1" -c 'import ensurepip' 2>/dev/null; then
        debian+=" python$version-venv" fedora+=" python3-pip"
    fi
    [ -z "$debian" ] || install_packages "building environments and forms" "${debian# }" "${fedora# }"
}

# gmsh's wheel links to these even when it opens no window.
require_gmsh_libraries() {
    local problem
    if ! problem=$("$1" -c 'import gmsh' 2>&1) && [[ $problem == *"cannot open shared"* ]]; then
        install_packages gmsh "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1" \
            "mesa-libGLU mesa-libGL libgomp libXcursor libXft libXinerama"
    fi
}
