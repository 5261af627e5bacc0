"""The parts of installation that can be checked without installing anything."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CONDA_NAMES = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}


def bash(code, **variables):
    command = ["bash", "-euc", f"source scripts/system.sh; {code}"]
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHON"}
    return subprocess.run(
        command, cwd=ROOT, env=inherited | variables, capture_output=True, text=True
    )


def test_the_conda_environment_has_every_dependency():
    lines = {line.strip(" -") for line in (ROOT / "environment.yml").read_text().splitlines()}
    for wanted in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        name, _, version = wanted.partition(">=")
        assert f"{CONDA_NAMES.get(name, name)}>={version}" in lines


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the wheel needs Python 3.12")
def test_a_python_that_does_not_run_is_passed_over(tmp_path):
    shim, real = tmp_path / "python3.12", tmp_path / "python3.13"
    shim.write_text("#!/bin/sh\nexit 127\n")
    shim.chmod(0o755)
    real.symlink_to(Path(sys.executable).resolve())
    assert bash("find_python", PATH=f"{tmp_path}:{os.environ['PATH']}").stdout.strip() == str(real)
    named = bash("find_python", PYTHON=str(shim))
    assert named.returncode == 1
    assert "is not a working Python 3.12" in named.stderr


def test_packages_that_cannot_be_installed_are_named_with_their_command():
    unprivileged = 'id() { echo 1000; }; have() { [ "$1" = apt-get ]; }'
    run = bash(f"{unprivileged}; install_packages gmsh libgl1 mesa-libGL")
    assert run.returncode == 1
    assert "sudo sh -c 'apt-get update && apt-get install" in run.stderr
    assert run.stderr.rstrip().endswith("libgl1'")
