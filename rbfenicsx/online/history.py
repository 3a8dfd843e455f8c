"""The record of a model's training."""

from dataclasses import dataclass

import numpy as np

from rbfenicsx.online.stored import Stored


@dataclass(frozen=True, eq=False)
class History(Stored):
    """How training went.

    Attributes:
        stop_reason: "tolerance" if the whole training set met it. Otherwise "max_size",
            "round-off" (no snapshot could lower the bound further), "interpolation" (that of
            non-affine data is too rough), or "uncertified" (it was met wherever the stability
            constant could be bounded).
        sizes: The size of the basis at each step.
        error_bounds: The field's bound at the worst training point of each step.
        relative_bounds: The same, over the norm of the reduced solution.
        points: The parameters of the snapshots, one a row.
        singular_values: Those of the snapshots if the method was POD, else empty.
        seconds: The wall time of training.
    """

    _tag = "history"
    stop_reason: str
    sizes: np.ndarray
    error_bounds: np.ndarray
    relative_bounds: np.ndarray
    points: np.ndarray
    singular_values: np.ndarray
    seconds: float

    def _check(self) -> None:
        steps = (len(self.sizes),)
        self._expect(sizes=steps, error_bounds=steps, relative_bounds=steps)
        self._expect(points=(None, None), singular_values=(None,))
