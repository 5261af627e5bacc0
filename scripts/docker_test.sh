#!/usr/bin/env bash
# Builds docker/Dockerfile and runs a case from a mounted folder on two ranks, not as root.
#
# Uses Docker if its engine answers. Otherwise it uses buildah, which needs root but no engine, on
# a Debian base made by mmdebstrap, which needs no image registry. BASE names another base image.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system.sh
source scripts/check_run.sh

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
image=fracdolfinx-test
folder=$work/case
mkdir -m 777 "$folder"
cp meshes/aquifer.geo "$folder"
build=(--file docker/Dockerfile --tag "$image")
[ -z "${PIP_CERT:-}" ] || build+=(--secret "id=pip_cert,src=$PIP_CERT")
# The image's own user when root runs this; otherwise the caller, who can then remove the results.
user=()
[ "$(id -u)" = 0 ] || user=(--user "$(id -u):$(id -g)")

if docker info >/dev/null 2>&1; then
    docker build "${build[@]}" ${BASE:+--build-arg "BASE=$BASE"} .
    inside() { docker run --rm --shm-size=1g "${user[@]}" -v "$folder:/case" "$image" "$@"; }
else
    [ "$(id -u)" = 0 ] || fail "no Docker engine answers; without one, run this as root"
    { have buildah && have mmdebstrap; } ||
        install_packages "building an image without Docker" "buildah mmdebstrap" "buildah mmdebstrap"
    export BUILDAH_ISOLATION=chroot
    builder() { buildah --storage-driver vfs --root "$work/store" --runroot "$work/run" "$@"; }
    if [ -z "${BASE:-}" ]; then
        BASE=localhost/trixie
        mmdebstrap --quiet --variant=minbase trixie "$work/base.tar"
        empty=$(builder from scratch)
        builder add --quiet "$empty" "$work/base.tar" /
        builder config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$empty"
        builder commit --quiet --rm "$empty" "$BASE"
    fi
    builder build "${build[@]}" --build-arg "BASE=$BASE" .
    container=$(builder from --pull-never "$image")
    inside() { builder run "${user[@]}" -v "$folder:/case" "$container" -- "$@" </dev/null; }
fi

[ "$(inside id -u)" != 0 ] || fail "the container runs as root"
inside fracdolfinx info aquifer.geo
inside fracdolfinx new
inside timeout 300 mpirun -n 2 fracdolfinx run case.toml --out results
check_run "$folder/results" 2

# Again with empty caches and, as in the documented command, an id that the image does not know.
inside find /home/frac -mindepth 1 -delete
[ "$(id -u)" != 0 ] || user=(--user 4321:4321)
inside timeout 300 mpirun -n 2 fracdolfinx run case.toml --out again
check_run "$folder/again" 2
say "docker-test: passed"
