"""The kernels are compiled once, cached safely, and replaced by NumPy when they cannot be."""

import os
import shlex
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rbfenicsx.errors import DependencyError, InputError
from rbfenicsx.online.kernels import AffineSolver, backend, compiler, library

pytestmark = pytest.mark.serial

SCRIPT = """
import sys
from rbfenicsx.online.kernels import AffineSolver
solver = AffineSolver([[[2.0]]], [[1.0]], hermitian=True, compiled=True)
print(solver.solve([[1.0]], [[1.0]])[0, 0], {"mpi4py", "dolfinx"} & set(sys.modules))
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The real library, compiled once for all the tests here."""
    path = tmp_path_factory.mktemp("built") / "kernels.so"
    compiler._compile(path, [*compiler._FLAGS, "-DCOMPLEX=0"], [["-O0"]])
    return path


@pytest.fixture(autouse=True)
def cache(built, tmp_path, monkeypatch):
    """An empty cache, and as the only compiler a script that logs its call and copies `built`."""
    script = tmp_path / "bin" / "cc"
    script.parent.mkdir()
    script.write_text(
        f"#!/bin/sh\necho >> {shlex.quote(str(tmp_path / 'calls'))}\n"
        'while [ "$1" != -o ]; do shift; done\n'
        f'{shutil.which("cp")} {shlex.quote(str(built))} "$2"\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent))
    monkeypatch.setenv("RBFENICSX_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.delenv("RBFENICSX_KERNEL", raising=False)
    monkeypatch.setattr(library, "_libraries", {})
    return tmp_path / "cache"


def compilations(cache):
    calls = cache.parent / "calls"
    return len(calls.read_text()) if calls.exists() else 0


def solve(scale=1.0, compiled=None):
    solver = AffineSolver([scale * np.eye(2)], [[2.0, 4.0]], hermitian=False, compiled=compiled)
    np.testing.assert_allclose(scale * solver.solve([[2.0]], [[1.0]]), [[1, 2]])


def start():
    return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True)


def assert_succeeds(process):
    assert process.communicate()[0] == "0.5 set()\n"
    assert process.returncode == 0


def test_threads_compile_once_and_later_runs_need_no_compiler(cache):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(solve, [1.0, 2.0, 3.0, 4.0]))
    assert compilations(cache) == 1
    (cache.parent / "bin" / "cc").unlink()
    library._libraries.clear()
    assert backend().startswith("compiled")


def test_processes_that_start_together_leave_one_file(cache):
    for process in [start() for _ in range(4)]:
        assert_succeeds(process)
    assert [path.suffix for path in cache.iterdir()] == [".so"]


def test_a_file_in_use_is_not_replaced(cache):
    inodes = {compiler._store(b"code", cache, "key").stat().st_ino for _ in range(2)}
    assert len(inodes) == 1


def test_a_file_system_without_hard_links(cache, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    solve(compiled=True)
    assert [path.suffix for path in cache.iterdir()] == [".so"]


def test_a_damaged_file_is_rebuilt(cache):
    # In other processes, since this one could not survive damage to code it had loaded.
    assert_succeeds(start())
    (path,) = cache.iterdir()
    sound = path.read_bytes()
    for damaged in (sound[:5000], sound[:5000] + bytes(len(sound) - 5000)):
        path.write_bytes(damaged)
        assert_succeeds(start())
        assert path.read_bytes() == sound
    assert compilations(cache) == 3


def test_other_processors_and_sources_get_their_own_files(cache, tmp_path, monkeypatch):
    compiler.load(False)
    monkeypatch.setattr(compiler, "_host", lambda: ["another processor"])
    compiler.load(False)
    sources = shutil.copytree(compiler._SOURCES, tmp_path / "sources")
    monkeypatch.setattr(compiler, "_SOURCES", sources)
    compiler.load(False)
    assert compilations(cache) == 2
    with open(sources / "vector.h", "a") as header:
        header.write("\n")
    compiler.load(False)
    assert compilations(cache) == len(list(cache.iterdir())) == 3


@pytest.mark.parametrize("obstacle", ["file", "read-only"])
def test_a_cache_that_cannot_be_written(cache, obstacle):
    # Permissions do not stop root, but a file in the folder's place does.
    if obstacle == "file":
        cache.touch()
    else:
        cache.mkdir(0o555)
    assert backend().startswith("compiled")
    solve()


def test_the_default_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("RBFENICSX_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    solve()
    assert len(list((tmp_path / ".cache" / "rbfenicsx").iterdir())) == 1


@pytest.mark.parametrize("cause", ["no C compiler", "out of order"])
def test_without_a_working_compiler_numpy_is_used_after_one_warning(cache, cause):
    script = cache.parent / "bin" / "cc"
    if cause == "no C compiler":
        script.unlink()
    else:
        script.write_text(f"#!/bin/sh\necho {cause} >&2\nexit 1\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for scale in (1.0, 1j, 2.0):
            solve(scale)
        assert backend() == "numpy"
    assert [cause in str(warning.message) for warning in caught] == [True]
    with pytest.raises(DependencyError, match=cause):
        solve(compiled=True)


def test_numpy_on_request(cache, monkeypatch):
    solve(compiled=False)
    monkeypatch.setenv("RBFENICSX_KERNEL", "numpy")
    solve()
    assert backend() == "numpy"
    assert compilations(cache) == 0
    solve(compiled=True)
    assert compilations(cache) == 1
    monkeypatch.setenv("RBFENICSX_KERNEL", "nunpy")
    with pytest.raises(InputError, match="RBFENICSX_KERNEL"):
        solve()
