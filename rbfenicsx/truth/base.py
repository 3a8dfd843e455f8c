"""What every kind of problem offers to its user, to training and to sampling."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from rbfenicsx.errors import InputError, ParameterError, SolveError
from rbfenicsx.online.evaluation import Evaluation
from rbfenicsx.online.model import Model
from rbfenicsx.parallel import Comm, collectively
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.basis_file import load_with_basis, save_with_basis
from rbfenicsx.truth.moved import folds, moved_function


class Truth:
    """A problem on a mesh. Every method is collective on the mesh's communicator."""

    # Picks the trainer.
    _kind = "steady"
    _geometry: Any = None

    def __init__(
        self, table: CoefficientTable, output_names: tuple[str, ...], comm: Comm, rows: int
    ) -> None:
        self._table, self._comm = table, comm
        # The number of this rank's free unknowns.
        self._rows = rows
        self.parameters = table.parameters
        self.output_names = output_names

    @property
    def _fingerprint(self) -> bytes:
        """Equal on two ranks that hold the same part of the same problem."""
        raise NotImplementedError

    @cached_property
    def _frame(self) -> Any:
        """The assembled system that gives the unknowns and the inner product."""
        return self._system  # type: ignore[attr-defined]

    @property
    def _result_shape(self) -> tuple[int, ...]:
        """The shape of an output at one point."""
        return ()

    def _outputs(self, points: np.ndarray, names: Sequence[str], watch: bool) -> np.ndarray:
        """The outputs by point and name. With `watch`, a point that is ill-posed raises."""
        raise NotImplementedError

    def _fields_and_outputs(self, point: np.ndarray) -> tuple[Any, np.ndarray]:
        """What `solve` and `evaluate` give at an unchecked point, for the cost of one solve."""
        raise NotImplementedError

    def _compare(
        self, model: Model, point: np.ndarray, sizes: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The model's field error at each size, the truth outputs, and the seconds they took."""
        raise NotImplementedError

    def evaluate(self, mu: Any, *, extrapolate: bool = False) -> Evaluation:
        """The truth outputs at a point or a batch. Being the truth, they have bounds of zero."""
        points, single = self._points(mu, extrapolate)
        values, rows = self._outputs(points, self.output_names, watch=False), 0 if single else ...
        zeros = np.zeros((len(points), *self._result_shape))[rows]
        return Evaluation(
            {name: values[:, i][rows] for i, name in enumerate(self.output_names)},
            {name: zeros.copy() for name in self.output_names},
            zeros,
            zeros == 0 if zeros.ndim else True,
        )

    def physical(self, u: Any, mu: Any, *, extrapolate: bool = False) -> Any:
        """A copy of the Function `u` on a copy of the mesh that `geometry` has moved to `mu`."""
        point, _ = self._one_point(mu, extrapolate)
        if self._geometry is None:
            raise InputError("The problem has no `geometry`, so its fields are physical already.")
        self._refuse_fold(point)
        points = self._geometry.physical_points(self.parameters._by_name(point))
        return moved_function(u, self._geometry.mesh, points)

    def _refuse_fold(self, point: np.ndarray) -> None:
        if self._geometry is not None and folds(self._geometry, self.parameters._by_name(point)):
            raise ParameterError(
                f"The geometry folds at {self.parameters._describe(point)}. Keep the parameters "
                "where the map is one-to-one."
            )

    def save(self, model: Model, path: str | os.PathLike[str]) -> None:
        """Write the model file, and the basis into the folder `PATH.vectors` beside it."""
        save_with_basis(self, model, path)

    def load(self, path: str | os.PathLike[str]) -> Model:
        """Open what `save` wrote, on any number of ranks, for `reconstruct` or to enlarge it."""
        return load_with_basis(self, path)

    def _sample(self, points: np.ndarray, names: Sequence[str], size: None = None) -> np.ndarray:
        """The named outputs at unchecked random points, one row a point."""
        self._table.refuse_folds(points)
        return self._outputs(points, names, watch=True)

    def _points(self, mu: Any, extrapolate: bool) -> tuple[np.ndarray, bool]:
        with collectively(self._comm):
            points, single = self.parameters._points(mu, extrapolate)
        if self._comm.size > 1 and len(set(self._comm.allgather(points.tobytes()))) > 1:
            raise ParameterError(
                "The ranks that share the mesh passed different values of `mu`. Pass the same "
                "on each, for instance by seeding the random numbers alike."
            )
        self._table.refuse_folds(points)
        return points, single

    def _one_point(self, mu: Any, extrapolate: bool) -> tuple[np.ndarray, np.ndarray]:
        points, _ = self._points(mu, extrapolate)
        if len(points) != 1:
            raise ParameterError(f"A field needs one point, not a batch of {len(points)}. Loop.")
        return points[0], self._table(points)[0]

    @contextmanager
    def _naming(self, point: np.ndarray) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            raise SolveError(
                f"No solution at {self.parameters._describe(point)}. {error}"
            ) from error

    def _basis_of(self, model: Model) -> np.ndarray:
        with collectively(self._comm):
            if not isinstance(model, Model) or model._basis is None:
                raise InputError(
                    "This needs a model that holds its basis, and one from rb.load does not. Use "
                    "the model that rb.reduce returned, or problem.save and problem.load."
                )
            if model._basis.fingerprint != self._fingerprint:
                raise InputError("The model was trained on another problem. Use that problem.")
            return model._basis.vectors

    def _reduced_solutions(self, model: Model, points: np.ndarray, size: int | None) -> np.ndarray:
        vectors = self._basis_of(model)
        coordinates = model._coordinates(points, size)
        return coordinates @ vectors[: coordinates.shape[-1]]
