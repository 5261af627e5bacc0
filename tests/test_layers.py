"""Imports point one way, and slow libraries wait until they are needed."""

import ast

import pytest
from commands import ROOT, launch

import fracdolfinx as fd

PACKAGE = ROOT / "fracdolfinx"
LEVELS = {
    "temporal": 1,
    "history": 2,
    "spatial": 3,
    "solvers": 4,
    "inverse": 5,
    "verification": 5,
    "io": 6,
    "cli": 7,
}
FENICS = {"dolfinx", "petsc4py", "mpi4py", "ufl", "basix"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("room", LEVELS)
def test_a_room_imports_only_from_below(room):
    for path in (PACKAGE / room).rglob("*.py"):
        for top, *rest in imports(path):
            if top == "fracdolfinx" and room != "cli":
                assert rest and rest[0] not in fd.__all__, f"{path} goes through the public names"
                assert LEVELS.get(rest[0], 0) <= LEVELS[room], f"{path} imports {rest[0]}"
            assert LEVELS[room] > 2 or top not in FENICS, f"{path} imports {top}"


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in fd.__all__:
        assert getattr(fd, name).__doc__
        assert f"`{name}" in page


def test_editors_see_the_names_that_python_does():
    declared = {path[-1]: ".".join(path[1:-1]) for path in imports(PACKAGE / "__init__.py")}
    assert {name: declared.get(name) for name in fd.__all__} == fd._HOMES


@pytest.mark.launches
def test_a_plain_run_imports_no_slow_library(tmp_path):
    script = (
        "import sys; from fracdolfinx.cli.main import main; main(['new']);"
        "main(['run', 'case.toml', '--set', 'output.plots=false', 'time.steps=2']);"
        "print({'matplotlib', 'gmsh', 'sympy', 'openpyxl', 'scipy.optimize'} & set(sys.modules))"
    )
    assert launch("-c", script, cwd=tmp_path).stdout.splitlines()[-1] == "set()"
