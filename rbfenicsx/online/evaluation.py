"""The result of evaluating a model or a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(slots=True, eq=False)
class Evaluation:
    """Outputs and bounds: numbers for one point, arrays with one entry a point for a batch.

    Attributes:
        outputs: The value of each output.
        output_bounds: For each, a bound on its distance from the truth output.
        error_bound: A bound on the error of the field, in the norm of the inner product.
        certified: Where the bounds are rigorous. Elsewhere they are infinite or, for a model
            trained with `stability=None`, mere indicators.
    """

    outputs: dict[str, Any]
    output_bounds: dict[str, Any]
    error_bound: Any
    certified: Any

    @classmethod
    def _of(
        cls,
        outputs: dict[str, np.ndarray],
        output_bounds: dict[str, np.ndarray],
        error_bound: np.ndarray,
        certified: np.ndarray,
        single: bool,
    ) -> "Evaluation":
        """From the arrays of a batch, whose first axis goes if the batch was one point."""
        if not single:
            return cls(outputs, output_bounds, error_bound, certified)
        return cls(
            {name: value[0] for name, value in outputs.items()},
            {name: value[0] for name, value in output_bounds.items()},
            error_bound[0],
            bool(certified[0]),
        )
