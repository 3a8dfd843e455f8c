# %% [markdown]
# # A field and its bound, on sliders
#
# A source at $(0.3, 0.5)$ releases a dye into a flow of speed $b \in [0, 40]$, whose direction
# makes the angle $\varphi \in [-1, 1]$ with the $x$ axis:
#
# $$-\Delta u + b\,(\cos\varphi, \sin\varphi)\cdot\nabla u = f, \qquad
# u = 0 \text{ on the boundary}.$$
#
# Move the parameters, and cut the basis down to see the bound respond. The sliders need a
# notebook; as a script, this saves one picture.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb


def build(comm=MPI.COMM_SELF, n=48):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    speed, angle = rb.Parameter(domain, "speed", (0, 40)), rb.Parameter(domain, "angle", (-1, 1))
    flow = speed * ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    source = 100 * ufl.exp(-100 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))
    rim = fem.locate_dofs_geometrical(V, lambda p: np.isclose(abs(p[:2] - 0.5).max(axis=0), 0.5))
    return rb.Problem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(flow, ufl.grad(u)), v)) * ufl.dx,
        ufl.inner(source, v) * ufl.dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), rim, V)],
        outputs={"dye": u * ufl.dx},
    )


def draw(problem, model, speed, angle, size):
    mu, sizes = {"speed": speed, "angle": angle}, range(1, model.size + 1)
    result = model.evaluate(mu, size=size)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    rb.plot.field(problem.reconstruct(model, mu, size=size), axis=left, cmap="inferno")
    left.set_title(f"dye = {result.outputs['dye'].real:.6f} ± {result.output_bounds['dye']:.1e}")
    right.semilogy(sizes, [model.evaluate(mu, size=n).error_bound for n in sizes])
    right.plot(size, result.error_bound, "o")
    right.set(xlabel="basis size", title=f"error of the field ≤ {result.error_bound:.1e}")
    right.grid(alpha=0.3)
    return figure


# %%
def main(quick=False):
    problem = build(n=8 if quick else 48)
    model = rb.reduce(problem, rtol=1e-4)
    if "get_ipython" in globals():
        from ipywidgets import interact

        @interact(speed=(0.0, 40.0), angle=(-1.0, 1.0), size=(1, model.size))
        def show(speed=25.0, angle=0.5, size=model.size // 2):
            draw(problem, model, speed, angle, size)
            plt.show()

    elif MPI.COMM_WORLD.rank == 0:
        draw(problem, model, 25.0, 0.5, model.size // 2).savefig("sliders.png", dpi=90)
        print(f"{model}\nSaved sliders.png")


if __name__ == "__main__":
    main()
