# %% [markdown]
# # A certified frequency sweep
#
# A source radiates past a slow square in the middle of the unit square, whose sides absorb:
#
# $$-\Delta u - k^2 n\,u = f, \qquad \partial_n u = i k u \text{ on the boundary}.$$
#
# The wavenumber is $k \in [2, 10]$; $n \in [1, 2]$ in the slow square and 1 outside. The operator
# is indefinite, so the certificate rests on a lower bound of its inf-sup constant. The output is
# what a microphone hears, $s = \int u\,g$. This demo needs the complex build.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=16, highest=10):
    if not np.issubdtype(default_scalar_type, np.complexfloating):
        raise SystemExit("This demo needs the complex build of DOLFINx.")
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, contrast = rb.Parameter(domain, "k", (2, highest)), rb.Parameter(domain, "n", (1, 2))
    inside = ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)

    def bump(x0, x1):
        return 200 / np.pi * ufl.exp(-200 * ((x[0] - x0) ** 2 + (x[1] - x1) ** 2))

    stiffness, mass = ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.inner(u, v)
    a = (stiffness - k**2 * ufl.conditional(inside, contrast, 1) * mass) * ufl.dx
    return rb.Problem(
        a - 1j * k * mass * ufl.ds,
        ufl.inner(bump(0.15, 0.3), v) * ufl.dx,
        outputs={"s": bump(0.85, 0.6) * u * ufl.dx},
        inner_product=(stiffness + 36 * mass) * ufl.dx,
    )


# %% [markdown]
# Training stops on the output alone. The lower panel shows that a basis cut to a third still
# knows how wrong it is.


# %%
def main(quick=False):
    comm, highest = MPI.COMM_WORLD, 3 if quick else 10
    problem = build(MPI.COMM_SELF, 4 if quick else 16, highest)
    model = rb.reduce(problem, output_atol=1e-6, comm=comm)
    analysis = rb.error_analysis(problem, model, 5 if quick else 1000, comm=comm)
    if comm.rank > 0:
        return
    print(f"{model}\ntrained in {model.history.seconds:.0f} s\n{analysis}")

    sweep = {"k": np.linspace(2, highest, 600), "n": 1.7}
    checks = {"k": sweep["k"][:: 200 if quick else 25], "n": 1.7}
    rough, fine = model.evaluate(sweep, size=model.size // 3), model.evaluate(sweep)
    betas = problem.stability_constant(checks, kind="inf-sup")
    sharpness = np.median(model.stability.lower(checks) / betas)
    print(f"Median lower bound / inf-sup constant: {sharpness:.2f}")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
    top.fill_between(
        sweep["k"],
        model.stability.lower(sweep),
        model.stability.upper(sweep),
        alpha=0.3,
        label="bounds",
    )
    top.plot(checks["k"], betas, "k.", label="truth")
    top.set(ylabel="inf-sup constant", ylim=0)
    level, width = abs(rough.outputs["s"]), rough.output_bounds["s"]
    bottom.fill_between(
        sweep["k"],
        level - width,
        level + width,
        alpha=0.3,
        label=f"{model.size // 3} vectors: certified band",
    )
    bottom.plot(sweep["k"], abs(fine.outputs["s"]), label=f"{model.size} vectors")
    bottom.plot(checks["k"], abs(problem.evaluate(checks).outputs["s"]), "k.", label="truth")
    bottom.set(xlabel="wavenumber k", ylabel="|s|", ylim=(0, 1.5 * level.max()))
    top.legend(frameon=False)
    bottom.legend(frameon=False)
    figure.savefig("helmholtz.png", dpi=110)


if __name__ == "__main__":
    main()
