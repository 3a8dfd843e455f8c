"""Checkpoints, saved bases and enlarged models."""

import resource
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import long_run
import numpy as np
import problems
import pytest
import ufl
from problems import WORLD, check_bounds

import rbfenicsx as rb
from rbfenicsx.truth.coercivity import HermitianPencil
from rbfenicsx.truth.infsup import Anchor
from rbfenicsx.truth.operator import SparseInverse


def count_calls(monkeypatch, owner, name, fail_at=None):
    calls, original = [], getattr(owner, name)

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) == fail_at:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.serial
@pytest.mark.real
@pytest.mark.parametrize(("job", "death", "ranks"), [("greedy", 24, (1, 2)), ("mvr", 200, (2, 1))])
def test_a_killed_run_resumes_on_other_ranks(job, death, ranks, tmp_path, monkeypatch):
    def launch(count, *more):
        mpiexec = Path(sys.executable).with_name("mpiexec")
        arguments = [job, tmp_path / "run.ckpt", tmp_path / "result.npy", *more]
        command = [mpiexec, "-n", count, sys.executable, long_run.__file__, *arguments]
        return subprocess.run(list(map(str, command)), capture_output=True, timeout=300)

    solves = count_calls(monkeypatch, SparseInverse, "factor")
    expected = long_run.run(job, None)
    assert launch(ranks[0], death).returncode and not (tmp_path / "result.npy").exists()
    resumed = launch(ranks[1])
    assert resumed.returncode == 0, resumed.stderr.decode()
    count, *numbers = np.load(tmp_path / "result.npy")
    np.testing.assert_allclose(numbers, expected, rtol=1e-9)
    assert count < len(solves) - death / 2
    if job == "greedy":
        # Each run spends three solves on telling the problem, and no finished snapshot is lost.
        assert count == len(solves) - (death - 1) + 2 * 3


@pytest.mark.parametrize(
    ("build", "owner", "name"),
    [
        (problems.anisotropic, HermitianPencil, "least"),
        (problems.stokes, Anchor, "numerical_range"),
        (problems.lifted, SparseInverse, "factor"),
    ],
)
def test_work_done_before_an_interruption_is_kept(build, owner, name, shared_path, monkeypatch):
    options = {"training": 40, "rtol": 1e-5}
    with monkeypatch.context() as patch:
        calls = count_calls(patch, owner, name)
        whole = rb.reduce(build().problem, **options)
    options["checkpoint"] = shared_path / "run.ckpt"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_calls(patch, owner, name, fail_at=len(calls))
        rb.reduce(build().problem, **options)
    again, case = count_calls(monkeypatch, owner, name), build()
    model = rb.reduce(case.problem, **options)
    assert len(again) <= len(calls) / 2
    np.testing.assert_array_equal(model.history.points, whole.history.points)
    points = case.problem.parameters.sample(3)
    np.testing.assert_allclose(
        model.stability.lower(points), whole.stability.lower(points), rtol=1e-3
    )
    check_bounds(case, model, points)


def test_a_checkpoint_of_another_run_is_refused_and_kept(shared_path):
    path = shared_path / "run.ckpt"
    problem = problems.lifted().problem
    model = rb.reduce(problem, training=20, checkpoint=path)
    before, others = path.read_bytes(), [problems.lifted(n=8), *(problems.lifted() for _ in "abc")]
    others[1].L, others[2].product = 1.001 * others[1].L, 2 * others[2].product
    others[3].outputs = {"strip": -others[3].outputs["strip"]}
    for other in others:
        with pytest.raises(rb.ModelFileError, match="differ: problem"):
            rb.reduce(other.problem, training=20, checkpoint=path)
    with pytest.raises(rb.ModelFileError, match="differ: arguments"):
        rb.reduce(problem, training=21, checkpoint=path)
    with pytest.raises(rb.ModelFileError, match="different problem or run"):
        rb.uq.mvr(problem, model, "strip", atol=0.1, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("edit", ["floor", "window", "rare source", "not affine"])
def test_an_edit_that_does_not_show_at_the_median_is_noticed(edit, shared_path):
    domain, V, u, v, x = problems.square(4)
    k, below = rb.Parameter(domain, "k", (0.1, 10)), problems.below

    def build(edited):
        c, f = k, ufl.conditional(below(k, 9), 1, 1 + x[0])
        if edited and edit == "floor":
            c = ufl.conditional(below(k, 1), 1, k)
        if edited and edit == "window":
            c = ufl.conditional(below(abs(k - 2), 0.2), 2, k)
        if edited and edit == "rare source":
            f = ufl.conditional(below(k, 9), 1, 1 + x[1])
        if edit == "not affine":
            c = ufl.conditional(below(k, 2 * x[0]), 1 + edited, k)
        a = ufl.conditional(below(x[0], 0.5), c, 1) * ufl.inner(ufl.grad(u), ufl.grad(v))
        bcs, outputs = [problems.fixed(V, problems.left)], {"s": u * ufl.dx}
        return rb.Problem(a * ufl.dx, ufl.inner(f, v) * ufl.dx, bcs=bcs, outputs=outputs)

    old, new = build(False), build(True)
    training = {"training": 10, "rtol": 0.1, "checkpoint": shared_path / "training.ckpt"}
    sampling = {"levels": [1], "samples": [16, 16], "checkpoint": shared_path / "mvr.ckpt"}
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        model = rb.reduce(old, **training)
    old.save(model, shared_path / "model.rbm")
    rb.uq.mvr(old, model, "s", **sampling)
    assert build(False).load(shared_path / "model.rbm").size == model.size
    for resume in (
        lambda: new.load(shared_path / "model.rbm"),
        lambda: rb.reduce(new, **training),
        lambda: rb.uq.mvr(new, model, "s", **sampling),
    ):
        with pytest.raises(rb.ModelFileError, match="different problem"):
            resume()


def test_damaged_vectors_are_recomputed_and_a_damaged_file_is_named(shared_path):
    path, problem = shared_path / "run.ckpt", problems.lifted().problem
    first = rb.reduce(problem, training=20, checkpoint=path)
    for part in (
        sorted((shared_path / "run.ckpt.vectors").iterdir())[::3] if WORLD.rank == 0 else ()
    ):
        part.write_bytes(part.read_bytes()[:-5])
    WORLD.barrier()
    assert rb.reduce(problem, training=20, checkpoint=path).size == first.size
    if WORLD.rank == 0:
        path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(rb.ModelFileError, match="damaged"):
        rb.reduce(problem, training=20, checkpoint=path)


def test_an_adaptive_mvr_resumes_with_the_levels_it_chose(shared_path, monkeypatch):
    problem = problems.lifted(n=4).problem
    model = rb.reduce(problem, training=20, rtol=1e-2)
    options = {"atol": 2e-3, "method": "sobol", "checkpoint": shared_path / "run.ckpt"}
    first = rb.uq.mvr(problem, model, "strip", **options)
    solves = count_calls(monkeypatch, SparseInverse, "factor")
    second = rb.uq.mvr(problem, model, "strip", **options)
    assert (second.levels, second.samples, second.mean) == (first.levels, first.samples, first.mean)
    assert len(solves) == 3 and np.isfinite(second.speedup)


@pytest.mark.parametrize("build", [problems.lifted, problems.stokes])
def test_a_saved_basis_opens_on_another_number_of_ranks(build, shared_path):
    split, alone = build(WORLD), build(MPI.COMM_SELF)
    split.problem.save(rb.reduce(split.problem, training=20, rtol=1e-2), shared_path / "model.rbm")
    small = alone.problem.load(shared_path / "model.rbm")
    points = small.parameters.sample(3)
    check_bounds(alone, small, points)
    larger = rb.reduce(alone.problem, training=20, start=small)
    assert larger.size > small.size == rb.load(shared_path / "model.rbm").size
    np.testing.assert_allclose(
        larger._basis.vectors[: small.size], small._basis.vectors, atol=1e-10
    )
    WORLD.barrier()
    if WORLD.rank == 0:
        alone.problem.save(larger, shared_path / "model.rbm")
    WORLD.barrier()
    check_bounds(split, split.problem.load(shared_path / "model.rbm"), points)
    assert len(list((shared_path / "model.rbm.vectors").iterdir())) == 1


@pytest.mark.serial
def test_a_basis_that_is_missing_foreign_or_unwritable(tmp_path):
    problem, path = problems.lifted().problem, tmp_path / "model.rbm"
    model = rb.reduce(problem, training=20, rtol=1e-2)
    model.save(path)
    with pytest.raises(rb.ModelFileError, match="no basis"):
        problem.load(path)
    with pytest.raises(rb.InputError, match=r"problem\.load"):
        problem.reconstruct(rb.load(path), [1, 1])
    problem.save(model, path)
    with pytest.raises(rb.ModelFileError, match="different problem"):
        problems.lifted(n=8).problem.load(path)
    larger, limits = rb.reduce(problem, training=20), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(rb.ModelFileError, match="untouched"):
            problem.save(larger, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert problem.load(path).size == model.size
    shutil.rmtree(tmp_path / "model.rbm.vectors")
    with pytest.raises(rb.ModelFileError, match="missing"):
        problem.load(path)


@pytest.mark.real
def test_checkpoints_and_bases_of_every_format_version_open(shared_path, monkeypatch):
    if WORLD.rank == 0:
        shutil.copytree(Path(__file__).parent / "data" / "runs", shared_path, dirs_exist_ok=True)
    WORLD.barrier()
    case = problems.lifted(n=4)
    problem, solves = case.problem, count_calls(monkeypatch, SparseInverse, "factor")
    saved = problem.load(shared_path / "v1-basis.rbm")
    training = [[0.2, 0], [1, 1], [9, 2]]
    resumed = rb.reduce(
        problem, rtol=1e-2, training=training, checkpoint=shared_path / "v1-training.ckpt"
    )
    found = rb.uq.mvr(
        problem,
        saved,
        "strip",
        levels=[1],
        samples=[20, 100],
        checkpoint=shared_path / "v1-mvr.ckpt",
    )
    # Each file is told from others by solves at three points; nothing else is solved again.
    assert len(solves) == 3 * 3
    assert resumed.size == saved.size == 3
    assert found.mean == pytest.approx(0.5916001700337036)
    check_bounds(case, saved, problem.parameters.sample(3))


def test_a_time_dependent_model_resumes_saves_and_grows(shared_path, monkeypatch):
    case = problems.lifted(n=4)
    v, u = case.a.arguments()
    mass = problems.inner(u, v) * problems.dx
    problem = rb.TimeProblem(mass, case.a, case.L, times=[0, 0.1, 0.2], bcs=case.bcs)
    options = {"training": 10, "rtol": 0.1, "checkpoint": shared_path / "run.ckpt"}
    first = rb.reduce(problem, **options)
    solves = count_calls(monkeypatch, type(problem), "_trajectory")
    problem.save(rb.reduce(problem, **options), shared_path / "model.rbm")
    # Only the solves that identify the problem are made again.
    assert len(solves) == 2 * 3
    larger = rb.reduce(
        problem, training=10, rtol=1e-4, start=problem.load(shared_path / "model.rbm")
    )
    np.testing.assert_allclose(larger._basis.vectors[: first.size], first._basis.vectors, atol=1e-9)
    assert larger.size > first.size
    assert rb.error_analysis(problem, larger, 3).violations == 0


@pytest.mark.parallel
def test_an_hdg_checkpoint_resumes_on_other_ranks(shared_path):
    def train(comm):
        domain, *_, x = problems.square(4, comm)
        k = rb.Parameter(domain, "k", (0.1, 10))
        problem = rb.hdg(domain, 2, diffusion=k, reaction=1, source=x[0], dirichlet=0)
        return problem, rb.reduce(problem, training=20, checkpoint=shared_path / "run.ckpt")

    first = WORLD.bcast(train(MPI.COMM_SELF)[1].history.points if WORLD.rank == 0 else None)
    problem, model = train(WORLD)
    np.testing.assert_array_equal(model.history.points, first)
    analysis = rb.error_analysis(problem, model, 4)
    assert analysis.certified.all() and analysis.violations == 0
