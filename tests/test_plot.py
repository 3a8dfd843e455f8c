"""Pictures show the numbers they claim to, and ParaView's files hold the fields."""

import matplotlib.pyplot as plt
import numpy as np
import problems
import pytest
from dolfinx import fem, mesh
from problems import WORLD

import rbfenicsx as rb


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def trained():
    problem = problems.lifted().problem
    return problem, rb.reduce(problem, training=30, method="pod")


def test_convergence_and_stability(trained):
    problem, model = trained
    bounds, values = rb.plot.convergence(model).axes[0].lines
    np.testing.assert_array_equal(bounds.get_ydata(), model.history.relative_bounds[1:])
    assert values.get_ydata()[0] == 1
    upper, lower, truth = (
        line.get_ydata() for line in rb.plot.stability(model, "k", problem=problem).axes[0].lines
    )
    assert np.all((lower[10::20] <= truth) & (truth <= upper[10::20]))
    with pytest.raises(rb.InputError, match="'k', 'g'"):
        rb.plot.stability(model, "x")


def test_fields_are_drawn_whole():
    V = problems.square(3, degree=2)[1]
    u = fem.Function(V)
    u.interpolate(lambda x: 4 * x[0] * (1 - x[0]) - 2)
    assert rb.plot.field(u).axes[0].collections[0].get_clim() == pytest.approx((-2, -1))
    line = fem.Function(fem.functionspace(mesh.create_unit_interval(WORLD, 4), ("DG", 1)))
    line.interpolate(lambda x: 3 * x[0])
    x, y = rb.plot.field(line).axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, 3 * x, atol=1e-14)
    assert np.nanmax(x) - np.nanmin(x) == pytest.approx(1)
    with pytest.raises(rb.InputError, match="collapse"):
        rb.plot.field(fem.Function(problems.stokes().V))


def test_files_for_paraview(trained, shared_path):
    problem, model = trained
    fields = [problem.reconstruct(model, [k, 2]) for k in (1, 2)]
    rb.plot.write(shared_path / "u.xdmf", {"heat": fields}, times=[0, 0.5])
    rb.plot.write(shared_path / "u.bp", {"heat": fields[0], "other": fields[1]})
    WORLD.barrier()
    text = (shared_path / "u.xdmf").read_text()
    assert 'heat"' in text and 'Time Value="0.5"' in text
    assert b"other" in (shared_path / "u.bp" / "md.0").read_bytes() + b"".join(
        path.read_bytes() for path in (shared_path / "u.bp").glob("mmd*")
    )
    with pytest.raises(rb.InputError, match=r"\.bp or \.xdmf"):
        rb.plot.write(shared_path / "u.vtk", {"heat": fields[0]})
