"""The result of evaluating a model or a problem."""

from dataclasses import dataclass
from typing import Any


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
