"""Imports point one way, and slow libraries wait until they are needed."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from commands import ROOT, launch

import fracdolfinx as fd
from fracdolfinx.schemes.registry import SCHEMES

PACKAGE = ROOT / "fracdolfinx"
# Lowest first. Rooms on one line do not import each other.
ROOMS = [
    ["core"],
    ["temporal"],
    ["history"],
    ["schemes"],
    ["mesh"],
    ["coefficients", "linalg"],
    ["fem"],
    ["operators"],
    ["models", "stepping"],
    ["steppers"],
    ["inverse"],
    ["verification"],
    ["io"],
    ["cli"],
]
LEVELS = {room: level for level, rooms in enumerate(ROOMS) for room in rooms}
ON_PLAIN_ARRAYS = ("temporal", "history", "schemes")
FENICS = {"dolfinx", "petsc4py", "mpi4py", "ufl", "basix"}
MOST_MODULES = 13


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_room_has_a_level():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LEVELS)


@pytest.mark.parametrize("room", LEVELS)
def test_a_room_imports_only_from_below(room):
    for path in (PACKAGE / room).rglob("*.py"):
        for top, *rest in imports(path):
            if top == "fracdolfinx" and room != "cli":
                assert rest and rest[0] not in fd.__all__, f"{path} goes through the public names"
                below = rest[0] == room or LEVELS.get(rest[0], -1) < LEVELS[room]
                assert below, f"{path} imports {rest[0]}"
            assert room not in ON_PLAIN_ARRAYS or top not in FENICS, f"{path} imports {top}"


def test_no_modules_import_each_other_in_a_cycle():
    def file_of(parts):
        stems = [ROOT.joinpath(*parts[:n]) for n in range(len(parts), 1, -1)]
        files = [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")]
        return next((file for file in files if file.exists()), None)

    graph = {
        path: {file_of(parts) for parts in imports(path) if parts[0] == "fracdolfinx"}
        for path in PACKAGE.glob("*/**/*.py")
    }
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


def test_no_folder_is_crowded():
    modules = Counter(path.parent for path in PACKAGE.rglob("[!_]*.py"))
    assert not {folder: count for folder, count in modules.items() if count > MOST_MODULES}


def test_only_the_schemes_know_their_names():
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        compared = {
            part.value
            for node in nodes
            if isinstance(node, ast.Compare) and "projection" not in ast.unparse(node)
            for part in ast.walk(node)
            if isinstance(part, ast.Constant)
        }
        assert compared.isdisjoint(SCHEMES), f"{path} compares a scheme's name"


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
