"""The exceptions and the warning that the package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class Error(Exception):
    """Base of every deliberate exception."""


class InputError(Error, ValueError):
    """An argument, form or option cannot be used as given."""


class ParameterError(InputError):
    """A parameter's definition or value is wrong."""


class NotAffineError(Error):
    """A form is not a finite sum of (function of parameters) × (parameter-free form)."""


class StabilityError(Error):
    """The premises of a stability bound fail, or an eigenvalue cannot be computed."""


class SolveError(Error):
    """A linear system is singular or ill-posed, or its solver did not converge."""

    @classmethod
    def _ill_posed(cls, point: str) -> "SolveError":
        return cls(
            f"The problem is ill-posed at the sample {point}: it is coercive at the median but not "
            "there. Use a law that keeps it so, such as scipy.stats.lognorm or truncnorm."
        )


class ModelFileError(Error):
    """A model file cannot be written, or is missing, damaged or too new."""


class DependencyError(Error, ImportError):
    """A feature needs a package that is not installed."""


class AccuracyWarning(UserWarning):
    """A computation stopped short of its tolerance, or cannot be certified everywhere."""


@contextmanager
def needs_fenicsx(feature: str) -> Iterator[None]:
    """Turn a failed import of the finite element stack into advice on what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        missing = str(error.name).partition(".")[0]
        if missing not in ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "slepc4py", "mpi4py"):
            raise
        raise DependencyError(
            f"{feature} needs FEniCSx, and {missing} is not installed. In the rbfenicsx folder, "
            'run pip install ".[real]" or ".[complex]" (Linux x86-64, Python 3.12 or later), or '
            'pip install ".[fenicsx]" in a conda, Spack or Docker environment that has DOLFINx.'
        ) from error
