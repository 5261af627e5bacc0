#!/usr/bin/env bash
# Installs the last commit from a built wheel and from a git URL, each into a new environment
# outside the checkout, and runs the starter case there.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system.sh
source scripts/check_run.sh

require_wheel_platform
base=$(find_python)
require_build_tools "$base"
have git || install_packages "installing from git" git git
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet . "$work/source"
geometry=$work/source/meshes/aquifer.geo
cd "$work"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1 OMP_NUM_THREADS=1

# check_install NAME URL
check_install() {
    local bin=$work/$1/bin
    "$bin/pip" install --quiet "fracdolfinx[dolfinx] @ $2"
    require_gmsh_libraries "$bin/python"
    mkdir "$work/$1 case"
    (
        cd "$work/$1 case"
        "$bin/fracdolfinx" info "$geometry"
        "$bin/fracdolfinx" new
        "$bin/fracdolfinx" run case.toml --out serial
        check_run serial 1
        timeout 300 "$bin/mpirun" -n 2 "$bin/fracdolfinx" run case.toml --out parallel </dev/null
        check_run parallel 2
    )
}

say "== from a wheel, without DOLFINx"
"$base" -m venv wheel
wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
wheels=("$work"/dist/fracdolfinx-*.whl)
wheel/bin/pip install --quiet "${wheels[0]}"
if message=$(wheel/bin/fracdolfinx info "$geometry" 2>&1); then
    fail "the command ran without DOLFINx"
fi
say "$message"
for way in pip conda docker; do
    grep -qi "$way" <<<"$message" || fail "the message does not name $way"
done
[[ $message != *Traceback* ]] || fail "the message is a traceback"

say "== from a wheel"
check_install wheel "file://${wheels[0]}"

say "== from git"
"$base" -m venv git
# pip before 24.1 refuses a git URL without a host.
check_install git "git+file://localhost$work/source"
say "install-test: passed"
