"""Parameter-free forms and boundary conditions, assembled on a layout."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy import sparse
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.algorithms.compute_form_data import preprocess_form

from rbfenicsx.errors import InputError
from rbfenicsx.forms.parameter import boundary_parameter
from rbfenicsx.parameters.expressions import Expr, component, constant
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import COMPLEX, SCALAR, Matrix

# Groups that need the same form wait while one compiles it; the default gives up after 10 s.
JIT_OPTIONS = {"timeout": 180}


def spaces_of(form: ufl.Form, number: int) -> list[Any]:
    """The spaces of a form's test (0) or trial (1) functions, in the order of their parts."""
    found = {
        x.part() or 0: x.ufl_function_space() for x in form.arguments() if x.number() == number
    }
    return [found[part] for part in sorted(found)]


def blocks_of(form: ufl.Form) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """The form's non-empty blocks, each with the parts of its arguments."""
    arguments = form.arguments()
    if all(x.part() is None for x in arguments):
        yield (0,) * len(arguments), form
        return
    blocks = ufl.extract_blocks(form)
    bilinear = any(x.number() == 1 for x in arguments)
    for block in (block for row in blocks for block in row) if bilinear else blocks:
        if block is not None and not block.empty():
            yield (
                tuple(x.part() for x in sorted(block.arguments(), key=lambda x: x.number())),
                block,
            )


class Assembler:
    """Assembles forms without regard to boundary conditions. All methods are collective."""

    def __init__(self, layout: Layout, entity_maps: Sequence[Any] | None = None) -> None:
        self.layout, self._entity_maps = layout, entity_maps

    def compile(self, form: ufl.Form) -> fem.Form:
        try:
            # DOLFINx would raise these two errors on one rank only, and leave its cache locked.
            _check_linearity(form)
            return fem.form(
                form, dtype=SCALAR, jit_options=JIT_OPTIONS, entity_maps=self._entity_maps
            )
        except ArityMismatch as error:
            advice = " Conjugate the test function, as ufl.inner(f, v) does." if COMPLEX else ""
            raise InputError(f"A form is not linear in its arguments: {error}{advice}") from error
        except ComplexComparisonError as error:
            raise InputError(
                "A form compares values that may be complex. Wrap each side in ufl.real."
            ) from error

    def matrix(self, form: ufl.Form) -> Matrix:
        if {x.number() for x in form.arguments()} != {0, 1}:
            raise InputError(
                "A bilinear form has a term without the trial function, as in (u - g) * v. Move "
                "it to the load; ufl.system(F) does that."
            )
        layout = self.layout
        whole = sparse.csr_array((layout.rows, layout.size), dtype=SCALAR)
        for (i, j), piece in blocks_of(form):
            mat = petsc.assemble_matrix(self.compile(piece))
            mat.assemble()
            block, part = Matrix.take(layout.comm, mat).local, layout.parts[i]
            starts = np.pad(block.indptr, (part.start, layout.rows - part.stop), mode="edge")
            whole += sparse.csr_array(
                (block.data, layout.renumber(j, block.indices), starts), shape=whole.shape
            )
        self._check_finite(whole.data)
        return Matrix(layout.comm, whole)

    def vector(self, form: ufl.Form) -> np.ndarray:
        if not form.empty() and not form.arguments():
            raise InputError(
                "The load or an output has a term with no test or trial function, as in "
                "(u - g) * dx. Leave it out, and add it to the result instead."
            )
        whole = np.zeros(self.layout.rows, SCALAR)
        for (i,), piece in blocks_of(form):
            block, part = fem.assemble_vector(self.compile(piece)), self.layout.parts[i]
            block.scatter_reverse(la.InsertMode.add)
            whole[part] += block.array[: part.stop - part.start]
        self._check_finite(whole)
        return whole

    def functional(self, form: ufl.Form) -> np.ndarray:
        """The vector l for which the form's value at u is l·u, with no conjugate."""
        tests = {x: ufl.Argument(x.ufl_function_space(), 0, x.part()) for x in form.arguments()}
        integrals = []
        for integral in form.integrals():
            plain = ufl.replace(ufl.Form([integral]), tests)
            # The compiler wants a conjugated test function; the basis is real, so it is the same.
            if COMPLEX and not _conjugates_its_argument(plain):
                plain = ufl.replace(plain, {v: ufl.conj(v) for v in tests.values()})
            integrals += plain.integrals()
        return self.vector(ufl.Form(integrals))

    def _check_finite(self, values: np.ndarray) -> None:
        if self.layout.comm.allreduce(int(not np.isfinite(values).all())):
            raise InputError(
                "A form assembles to NaN or infinity. Check its Functions and Constants, and "
                "look for a division by zero."
            )


def _check_linearity(form: ufl.Form) -> None:
    for integral in preprocess_form(form, COMPLEX).integrals():
        check_integrand_arity(integral.integrand(), form.arguments(), COMPLEX)


def _conjugates_its_argument(form: ufl.Form) -> bool:
    try:
        for _, block in blocks_of(form):
            _check_linearity(block)
    except (ArityMismatch, ComplexComparisonError):
        return False
    return True


def boundary_terms(layout: Layout) -> list[tuple[Expr, np.ndarray]]:
    """The Dirichlet values as (coefficient, vector) pairs. Later conditions override earlier."""
    vectors: dict[Expr, np.ndarray] = {}
    for bc in layout.bcs:
        fixed, spec = layout.fixed_by(bc), boundary_parameter(bc)
        for vector in vectors.values():
            vector[fixed] = 0
        if spec is None:
            pieces = {constant(1): layout.values_of(bc)}
        else:
            value, pieces = bc.g.value, {}
            saved = value.copy()
            for i, unit in enumerate(np.eye(value.size)):
                value[...] = unit.reshape(value.shape)
                pieces[component(spec.name, i)] = layout.values_of(bc)
            value[...] = saved
        for coefficient, values in pieces.items():
            vectors.setdefault(coefficient, np.zeros(layout.rows, SCALAR))[fixed] = values
    if layout.comm.allreduce(int(not all(np.isfinite(v).all() for v in vectors.values()))):
        raise InputError("A boundary condition holds NaN or infinity. Check its values.")
    return [
        (c, vector) for c, vector in vectors.items() if layout.comm.allreduce(int(vector.any()))
    ]
