"""`rbfenicsx check`: what is installed, and whether `mpiexec` belongs to it."""

import importlib.metadata
import importlib.util
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from rbfenicsx._version import __version__
from rbfenicsx.online.kernels import backend

# Run in other processes, since one that has started MPI cannot safely call mpiexec.
_DESCRIBE = """
from mpi4py import MPI
import dolfinx, numpy, ufl
from petsc4py import PETSc
from slepc4py import SLEPc
dotted = lambda numbers: ".".join(map(str, numbers))
print("MPI:", *MPI.get_vendor()[:1], dotted(MPI.get_vendor()[1]))
print("DOLFINx:", dolfinx.__version__, "with UFL", ufl.__version__)
print("PETSc:", dotted(PETSc.Sys.getVersion()), numpy.dtype(PETSc.ScalarType).name,
      "with" if PETSc.Sys.hasExternalPackage("mumps") else "without", "MUMPS")
print("SLEPc:", dotted(SLEPc.Sys.getVersion()))
"""
_COUNT = "from mpi4py import MPI; print(f'[size {MPI.COMM_WORLD.allreduce(1)}]')"


def _run(*command: str) -> tuple[bool, str]:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    if done.returncode:
        return False, (done.stderr.strip() or f"status {done.returncode}").splitlines()[-1]
    return True, done.stdout.strip()


def _fault_of(launcher: str) -> str | None:
    ran, text = _run(launcher, "-n", "2", sys.executable, "-c", _COUNT)
    if not ran:
        return f"it failed to start two ranks ({text})"
    if text.count("[size 2]") != 2:
        return "it does not match mpi4py's MPI, so each process would run alone as rank 0"
    return None


def check() -> int:
    """Print the report. The status is 1 if something that is installed does not work."""
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy"))
    print(f"rbfenicsx: {__version__} on Python {platform.python_version()}, {', '.join(versions)}")
    print(f"online kernel: {backend()}")
    if importlib.util.find_spec("dolfinx") is None:
        print('FEniCSx: not installed. Saved models work; training needs pip install ".[real]".')
        return 0
    ran, text = _run(sys.executable, "-c", _DESCRIBE)
    print(text if ran else f"FEniCSx: installed, but it does not load: {text}")
    if not ran:
        return 1
    found, own = shutil.which("mpiexec"), Path(sys.executable).with_name("mpiexec")
    fault = _fault_of(found) if found else "there is none on PATH"
    print(f"mpiexec: {found or 'missing'}: {fault or 'starts two ranks that see each other'}")
    if fault and own.exists() and str(own) != found and not _fault_of(str(own)):
        print(f"Use {own} instead, or put {own.parent} first on PATH.")
    elif fault:
        print("Use the mpiexec of the MPI named above.")
    return int(bool(fault and found))
