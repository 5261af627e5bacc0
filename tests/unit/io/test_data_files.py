"""Data files as they are really saved give the clean file's numbers, or a message."""

import datetime

from mpi4py import MPI

import numpy as np
import pytest
from data_tools import read, workbook

import fracdolfinx as fd
from fracdolfinx.core.parallel import on_root

CLEAN = "t,outlet\n0.5,0.001\n1.079,0.685\n2,-0.25\n"
ROWS = [[0.5, 0.001], [1.079, 0.685], [2, -0.25]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.removeprefix("t,outlet\n")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace(",", mark) for mark in (",", ";", "\t", " ", "   ", " , ", "|")),
        *(EUROPEAN.replace(";", mark) for mark in (";", "\t", " ")),
        *(
            f"Säule 3 – µ\r\n{CLEAN}".encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        '"t","outlet"\n"0,5","0,001"\n"1,079","0,685"\n2,"−0,25"\n',
        "time and outlet concentration\n# column 3\n\n" + CLEAN.replace(",", " "),
        "t,outlet\n# t in hours, outlet in mg/L\n" + BODY,
        "# t outlet\n" + BODY.replace(",", " "),
        "TIME (h),Outlet [C/C0, -]\n" + BODY,
        "Time (pore volumes)  outlet (mg/L)\n" + BODY.replace(",", " "),
        '"time\n(h)",outlet\n' + BODY,
        "t,outlet\nh,1/s\n" + BODY + "End of data\n",
        "t,outlet\nh,m\n0.5,0.001\nt,outlet\nh,m\n1.079,0.685\n2,-0.25\n",
        "sep=;\n" + EUROPEAN + ";\n\n",
        'id,outlet,T,time,note\n1,-0.25,20,2,\n\n2,1e-3,21,.5,"a, b"\n3,0.685,20,1.079\n',
        't,outlet,note\n0.5,0.001,"\n1.079,0.685,"\n2,-0.25,\n',
        "t,outlet\n0.5,0.001\nt,outlet\n1.079,0.685\n2,-0.25\n",
        workbook([["Column 3"], [], [None, "Time (h)", "outlet"], *([None, *r] for r in ROWS)]),
    ],
)
def test_same_as_the_clean_file(content):
    data = read(content)
    assert sorted(np.column_stack([data.t, data.value]).tolist()) == ROWS
    assert data.skipped == 0 and data.x.tolist() == [[1.0]] * 3


def test_missing_cells_are_counted_and_repeats_kept():
    data = read("t,outlet,well_a\n1,NA,0.1\n1,0.2,\n#N/A,1,1\n2,0.3,0.4\n")
    assert data.value.tolist() == [0.2, 0.3, 0.1, 0.4]
    assert (data.skipped, data.lines.tolist()) == (4, [3, 5, 2, 5])
    assert data.probe == ["outlet", "outlet", "Well A", "Well A"]


@pytest.mark.parallel
def test_points_with_uncertainties(shared_path):
    text = "Y;X;t;Value;sigma\n0,2;0,1;1.200,5;3;0,5\n"
    on_root(MPI.COMM_WORLD, lambda: (shared_path / "d").write_text(text))
    data = fd.read_data(shared_path / "d")
    assert np.column_stack([data.x, data.t, data.value, data.sigma]).tolist() == [
        [0.1, 0.2, 1200.5, 3, 0.5]
    ]


@pytest.mark.parametrize(
    ("content", "text", "cure", "last"),
    [
        ("t;outlet\n1;2,500\n", "line 2: .* 2.5 or 2500", {"decimal": ","}, 2.5),
        ("t;outlet\n0,5;1.200\n", "line 2: .* 1.2 or 1200", {"decimal": ","}, 1200),
        ("t,outlet\n1,2\n2,-9999\n", "line 3: .* no reading", {"missing": [-9999]}, 2),
        ("Zeit,outlet\n1,2\n", "Line 1 has .*Zeit", {"columns": {"t": "zeit"}}, 2),
        ("t,outlet,OUTLET (%)\n1,2,3\n", "could both", {"columns": {"outlet": "OUTLET (%)"}}, 3),
        (workbook(*2 * [[["t", "outlet"], [1, 2]]]), "both hold data", {"sheet": "Sheet2"}, 2),
    ],
)
def test_what_is_ambiguous_takes_an_option(content, text, cure, last):
    with pytest.raises(fd.InputError, match=text):
        read(content)
    assert read(content, **cure).value[-1] == last


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (EUROPEAN.replace(";", ","), "line 2 has 4 cell.*decimal commas"),
        ("t id outlet\n1 7 2\n2 3\n", "line 3 has 2 cell"),
        (CLEAN + "3,<0.01\n", "line 5: 'outlet' is '<0.01', not a number"),
        (CLEAN + "#DIV/0!,1\n", "line 5: 't' is '#DIV/0!'"),
        (CLEAN + "l.5,0.2\n", "line 5: 't' is 'l.5'"),
        (CLEAN + "second,run\n1,2\n", "line 5: 't' is 'second'"),
        (CLEAN + "3,1e999\n", "line 5: .* not a finite number"),
        ("t,outlet,sigma\n1,2,0\n", "line 2: sigma is 0"),
        ("t,outlet,well a,outlet_sigma\n1,2,3,4\n", "no column 'Well A_sigma'"),
        ("t,value\n1,2\n", "needs the columns x"),
        ("t,outlet\n", "no values below"),
        ("", "no header"),
        (b"PK\x03\x04 cut short", "not a sound .xlsx"),
        (workbook([["t", "outlet"], [1, "=A2*2"]]), "line 2: .*without a saved result"),
        (workbook([["t", "outlet"], [datetime.time(1, 30), 2]]), "line 2: 't' is '01:30:00'"),
        pytest.param("t,outlet\n" + "1,2\n" * 500_000, "limit of 200000 rows", id="long"),
    ],
)
def test_refusals(content, text):
    with pytest.raises(fd.InputError, match=text):
        read(content)
