"""A model saved together with its basis, for later scripts that want fields."""

import secrets
from contextlib import suppress
from typing import Any

from rbfenicsx.errors import ModelFileError
from rbfenicsx.online.model import Basis, Model, model_from
from rbfenicsx.online.modelfile import MODEL_FILE
from rbfenicsx.online.response import behave_alike
from rbfenicsx.parallel import collectively
from rbfenicsx.truth.storage import VectorFolder, identify


def save_with_basis(problem: Any, model: Model, path: Any) -> None:
    """Collective. The model file is replaced last, so a failure leaves the earlier pair whole."""
    comm, vectors = problem._comm, problem._basis_of(model)
    with collectively(comm):
        path, content = MODEL_FILE.path(path), model._content()
    name, response = identify(problem)
    folder = VectorFolder(problem._frame.layout, path)
    stem = comm.bcast(f"basis-{secrets.token_hex(8)}")
    folder.write(stem, vectors)
    with collectively(comm):
        if comm.rank == 0:
            basis = {"vectors": stem, "problem": name, "response": response}
            earlier = _stem_in(path)
            MODEL_FILE.write(path, {**content, "basis": basis})
            for old in folder.folder.glob(f"{earlier}.*") if earlier else ():
                old.unlink(missing_ok=True)


def _checked_stem(basis: dict[str, Any]) -> str:
    if not basis["vectors"].removeprefix("basis-").isalnum():
        raise ValueError("the name of its vectors is malformed")
    return basis["vectors"]


def _stem_in(path: Any) -> str | None:
    with suppress(ModelFileError), MODEL_FILE.read(path) as content:
        return _checked_stem(content["basis"])
    return None


def load_with_basis(problem: Any, path: Any) -> Model:
    """Collective."""
    name, response = identify(problem)
    with collectively(problem._comm):
        with MODEL_FILE.read(path) as content:
            model, basis = model_from(content), content.get("basis")
            stem = basis and _checked_stem(basis)
            fits = basis and basis["problem"] == name and behave_alike(basis["response"], response)
        if not basis:
            raise ModelFileError(f"{path} has no basis. Write it with problem.save(model, path).")
        if not fits:
            raise ModelFileError(
                f"{path} belongs to a different problem. Use that one, or rb.load."
            )
    vectors = VectorFolder(problem._frame.layout, MODEL_FILE.path(path)).read(stem)
    model._basis = Basis(problem._fingerprint, vectors)
    return model
