"""Case files: their keys, their overrides, and the ways in which people save them."""

import numpy as np
import pytest

import fracdolfinx as fd

CASE = """\
# Température: a comment with a “quote” and a − sign
[parameters]
g0 = 0.5
shift = -1.5e-1

[mesh]
shape = "square"
cells = [3, 2]
bounds = [[-1, 1], [0, "2*g0"]]

[equation]
initial = "x - shift"

[[equation.memory]]
order = "g0 + 0.1*x"

[[boundary]]
on = ["xmin", "xmax"]
transfer = 2
ambient = -1

[time]
end = 1
steps = 4

[output]
probes = { "puits é" = [-0.5, 0.5] }
"""


def read(folder, data=CASE, overrides=()):
    path = folder / "case.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return fd.read_case(path, overrides)


def solved(case):
    result = fd.solve(case.model, case.grid, method=case.method, probes=case.probes)
    return {name: values.tolist() for name, values in result.probes.items()}


def test_a_case_is_the_model_that_it_describes(tmp_path):
    model = fd.Diffusion(
        fd.make_mesh("square", [3, 2], bounds=[[-1, 1], [0, 1]]),
        initial="x + 0.15",
        memory=fd.Caputo("0.5 + 0.1*x"),
        boundary={("xmin", "xmax"): fd.Transfer(2, -1)},
    )
    expected = fd.solve(model, fd.TimeGrid.uniform(1, 4), probes={"p": (-0.5, 0.5)}).probes["p"]
    np.testing.assert_allclose(solved(read(tmp_path))["puits é"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("−", "-").encode("cp1252"),
        lambda text: text.replace("-", "−").encode(),
        lambda text: text.replace(" = ", "\u00a0=\u00a0").encode(),
        lambda text: text.replace('"square"', "“square”").encode(),
        lambda text: text.replace("[[equation.memory]]", "[equation.memory]").encode(),
    ],
)
def test_a_file_as_people_save_it_gives_the_same_result(tmp_path, saved):
    assert solved(read(tmp_path, saved(CASE))) == solved(read(tmp_path))


def test_overrides_reach_every_level(tmp_path):
    overrides = [
        "time.steps=8",
        "time.grading=2",
        "parameters.g0=0.25",
        "equation.memory.0.kind=riemann-liouville",
        "equation.memory.weight=2*x+3",
        "boundary[0].ambient=−3",
        "mesh.cells.1=4",
        "method.scheme=l2",
        "solver.ksp_rtol=1e-10",
    ]
    case = read(tmp_path, overrides=overrides)
    assert case.grid.points[1] == 1 / 64
    assert case.model.memory == (fd.RiemannLiouville("g0 + 0.1*x", "2*x+3"),)
    assert case.model.boundary == {("xmin", "xmax"): fd.Transfer(2, -3)}
    assert case.model.domain.bounds.tolist() == [[-1, 1], [0, 0.5]]
    assert case.method == fd.Method(scheme="l2", solver={"ksp_rtol": 1e-10})
    assert case.changed({"time.steps": 3}).model.domain is case.model.domain


def test_unset_removes_a_key_or_a_table(tmp_path):
    case = read(tmp_path, overrides=["time.steps=unset", "time.tolerance=1e-3", "boundary=unset"])
    assert (case.grid.tolerance, case.model.boundary) == (1e-3, {})
    with pytest.raises(fd.InputError, match=r"cannot remove time\.step:"):
        read(tmp_path, overrides=["time.step=unset"])
    # A shell variable that is not set must not drop a term.
    with pytest.raises(fd.InputError, match="initial"):
        read(tmp_path, overrides=["equation.initial="])


def test_a_point_needs_no_digit_on_its_other_side(tmp_path):
    typed = CASE.replace("= 0.5", "= .5").replace("[-0.5, 0.5]", "[-.5,.5]")
    typed = typed.replace("end = 1", "end = 1.").replace("-1.5e-1", "-15.e-2")
    assert read(tmp_path, typed).settings == read(tmp_path).settings
    case = read(tmp_path, overrides=["parameters.g0=.3", "parameters.shift=2."])
    assert case.model.parameters == {"g0": 0.3, "shift": 2.0}


@pytest.mark.parametrize(
    ("time", "points"),
    [("{end = 7, steps = 3, ratio = 2}", [0, 1, 3, 7]), ("{points = [1, 1.5, 4]}", [1, 1.5, 4])],
)
def test_other_time_grids(tmp_path, time, points):
    np.testing.assert_allclose(read(tmp_path, overrides=[f"time={time}"]).grid.points, points)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("equation.difusivity=1", r"key in \[equation\] 'difusivity'; did you mean 'diffusivity'"),
        ("equation.memory.ordre=1", "did you mean 'order'"),
        ("equation.steps=1", r"'steps' belongs in \[time\]"),
        ("tme.end=1", "unknown table 'tme'; did you mean 'time'"),
        ("parameters.g1=1", "unknown parameter 'g1'"),
        ("parameters.g0=nan", "parameter g0 is nan"),
        ("time=3", "time must be a table"),
        ("time={end = 1}", "needs the key 'steps'"),
        ("time.steps=true", "whole number"),
        ("time={end = 1, steps = 4, tolerance = 1e-3}", "does not go with"),
        ("time.end=1979-05-27", "time.end must be a number"),
        ("time.end=9**9**9**9", "time.end is inf"),
        ("mesh.file=a.msh", "does not go with mesh.file"),
        ("mesh.cells=100000", "lower mesh.cells"),
        ("mesh.shape=circle", "unknown mesh.shape"),
        ("boundary.value=1", "exactly one of"),
        ("boundary.on=left", "unknown boundary 'left'"),
        ("boundary.2.on=all", "no entry '2'"),
        ("equation.memory.kind=Caputo", "did you mean 'caputo'"),
        ("equation.source=true", "source must be a number"),
        ("equation.source=manufactured", "needs exact"),
        ("output.probes.t=[0, 0]", "column of times"),
        ("output.plots=yes", "true or false"),
        ("time.steps", "KEY=VALUE"),
    ],
)
def test_a_bad_key_or_value_is_named(tmp_path, override, message):
    with pytest.raises(fd.InputError, match=message):
        read(tmp_path, overrides=[override])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CASE.replace("g0 = 0.5", "g0 = 0,5"), "not valid TOML.*line 3"),
        ("", r"\[time\] needs"),
        (bytes(range(256)), "not text"),
        ("a = " + "[" * 50_000, "nested too deeply"),
        ("#" * 2**20 + "\n", "limit of 1 MiB"),
    ],
    ids=["comma", "empty", "binary", "nested", "large"],
)
def test_a_bad_file_is_refused(tmp_path, data, message):
    with pytest.raises(fd.InputError, match=message):
        read(tmp_path, data)
