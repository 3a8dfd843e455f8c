"""The command line, and tables as people really save them."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import COMPLEX, square
from ufl import dx, inner

import rbfenicsx as rb
from rbfenicsx.cli.main import main

pytestmark = pytest.mark.serial

POINTS = [[1.5, -0.25], [1234.5, 2.0]]
S = "s_real" if COMPLEX else "s"


def saved(path, names=("k", "é"), output="s"):
    """A model of s = second / first."""
    domain, _, u, v, _ = square(2)
    k, g = rb.Parameter(domain, names[0], (1, 5000)), rb.Parameter(domain, names[1], (-3, 3))
    problem = rb.Problem(k * inner(u, v) * dx, inner(g, v) * dx, outputs={output: u * dx})
    rb.reduce(problem, training=5).save(path)
    return str(path)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("cli") / "model.rbm")


@pytest.fixture
def run(model, tmp_path, capfd):
    def run(table, *options, model=model):
        (tmp_path / "table.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
        status = main(["eval", model, str(tmp_path / "table.csv"), *options])
        out, err = capfd.readouterr()
        return list(csv.DictReader(io.StringIO(out))) if status == 0 else err

    return run


PLAIN = "k,é\n1.5,-0.25\n1234.5,2\n"


@pytest.mark.parametrize(
    "table",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r"),
        "k;é\n1,5;-0,25\n1.234,5;2\n",
        "sep=;\nk;e\u0301\n1,5;\u22120,25\n1\u00a0234,5;2,0\n;\n",
        ' K , É \n\n 1.5 , -.25 \n,\n"1,234.5", 2e0',
        'Runs of k and é, May\n\nnote,é,k,\n"a, b\nc",-0.25,1.5,\n,2,1234.5,\n',
        "  k   é\n 1.5  -0.25\n1.2345D3 +2\n",
        'k,é\n"1,5","-0,25"\n"1234,5",2\n',
        b"k,\xc3\xa9,note\n1.5,-0.25,caf\xe9\n1234.5,2,\n\x1a",
    ],
)
def test_every_way_of_saving_gives_the_same_numbers(run, table):
    rows = run(table)
    assert [[float(row["k"]), float(row["é"])] for row in rows] == POINTS
    for row, (k, g) in zip(rows, POINTS, strict=True):
        assert abs(float(row[S]) - g / k) <= float(row["s_bound"]) < 1e-12
        assert row["certified"] == "true"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "empty"),
        ("k,x\n1,2\n", "no column 'é'"),
        (PLAIN.encode("cp1252"), "--encoding"),
        ("k,é,k\n1,2,3\n", "'k' twice"),
        ("k,é\n1,2\n\n1,abc\n", "Row 4, column 'é': 'abc' is not a number"),
        ("k,é\n1,nan\n", "Row 2, column 'é'"),
        ("k,é\n1_0,1\n", "Row 2, column 'k'"),
        ("k,é\n,2\n", "Row 2, column 'k': the cell is empty"),
        ("k,é\n1,5,0,25\n", "Row 2 has 4 cells"),
        ("k;é\n1,5;0.25\n", "Row 2, column 'é'"),
        ("k;é\n1.234;1\n", "Row 2, column 'k': '1.234' can be read in two ways"),
        ('k,é\n"1,234",1\n', "two ways"),
        ("k,é\n1,1\n1,7\n", "Row 3: é = 7.0 lies outside its range [-3, 3]. Pass --extrapolate"),
        ("run,k,é\na,1,1\nTotal,1,1\n", "Row 3 looks like a total"),
        (b"PK\x03\x04....", "workbook"),
    ],
)
def test_a_bad_table_is_named_by_row_and_column(run, table, message):
    assert message in run(table)


def test_options_settle_what_a_table_leaves_open(run):
    assert run("k;é\n1.234;1\n", "--decimal", ",")[0]["k"] == "1234.0"
    assert run("k;é\n1.234;1\n", "--decimal", ".")[0]["k"] == "1.234"
    assert run("k;é\n1.234;1\n2;0,5\n")[0]["k"] == "1234.0"
    assert len(run(PLAIN.encode("cp1252"), "--encoding", "cp1252")) == 2
    assert float(run("k,é\n1,7\n", "--extrapolate")[0][S]) == pytest.approx(7)
    assert float(run(PLAIN, "--size", "0")[0][S]) == 0
    assert run("k,é\n") == []


def test_names_never_become_formulas_and_read_back(run, tmp_path):
    model = saved(tmp_path / "odd.rbm", ("=k", "-g;+h"), "@s")
    (row,) = run("=k,-g;+h\n2,1\n", model=model)
    assert not any(piece[0] in "=+-@" for name in row for piece in name.split(";"))
    assert run(",".join(row) + "\n" + ",".join(row.values()), model=model) == [row]


@pytest.mark.real
def test_an_output_named_like_a_parameter_gets_its_own_column(run, tmp_path):
    (row,) = run("k,g\n2,1\n", model=saved(tmp_path / "same.rbm", ("k", "g"), "k"))
    assert list(row)[:4] == ["k", "g", "k_", "k_bound"] and float(row["k"]) == 2


def test_a_failure_leaves_the_earlier_output_whole(run, tmp_path):
    target = tmp_path / "out.csv"
    run(PLAIN, "-o", str(target))
    before = target.read_bytes()
    assert "Row 5002" in run("k,é\n" + "1,1\n" * 5000 + "1,x\n", "-o", str(target))
    assert target.read_bytes() == before and before.count(b"\n") == 3


def test_a_long_table_streams_from_a_pipe(model):
    values = np.linspace(1, 2, 5000)
    table = "k,é\n" + "".join(f"{k},1\n" for k in values)
    command = [sys.executable, "-m", "rbfenicsx", "eval", model, "-"]
    out = subprocess.run(command, input=table.encode(), capture_output=True, check=True).stdout
    rows = csv.DictReader(io.StringIO(out.decode()))
    np.testing.assert_allclose([float(row[S]) for row in rows], 1 / values)


def test_info_describes_the_model(model, capsys):
    assert main(["info", model]) == 0
    out = capsys.readouterr().out
    assert "uniform in [1, 5000]" in out and "certified" in out
    assert main(["info", __file__]) == 1
    assert "not an rbfenicsx model file" in capsys.readouterr().err


def test_check_finds_a_mismatched_launcher(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    assert main(["check"]) == 0
    assert "two ranks that see each other" in capsys.readouterr().out
    # Another MPI's launcher starts processes that know nothing of each other.
    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert main(["check"]) == 1
    assert "does not match" in capsys.readouterr().out
