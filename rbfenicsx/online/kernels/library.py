"""The choice between the compiled kernels and NumPy."""


def backend() -> str:
    """Say which kernels are in use."""
    return "numpy"
