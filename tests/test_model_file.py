"""The model file: round trips, damage, limits, failed writes, and files of earlier releases."""

import errno
import hashlib
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import problems
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import rbfenicsx as rb
from rbfenicsx.online import container

DATA = Path(__file__).parent / "data"
FIXTURES = sorted(DATA.glob("v*.rbm"))


def sealed(body):
    return body + hashlib.sha256(body).digest()


def parts(data):
    """The JSON text of a file, and its arrays' bytes."""
    end = 24 + struct.unpack_from("<Q", data, 16)[0]
    return data[24:end], data[end:-32]


def rebuilt(data, text):
    return sealed(data[:16] + struct.pack("<Q", len(text)) + text + parts(data)[1])


@pytest.fixture(scope="module")
def model():
    return rb.reduce(problems.lifted(n=4).problem, rtol=1e-3, training=20)


@pytest.fixture(scope="module")
def data(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.rbm"
    model.save(path)
    return path.read_bytes()


@pytest.fixture(scope="module")
def load_bytes(tmp_path_factory):
    path = tmp_path_factory.mktemp("changed") / "model.rbm"

    def load(data):
        path.write_bytes(data)
        return rb.load(path)

    return load


def test_every_rank_may_save_to_one_path(model, shared_path):
    model.save(shared_path / "model.rbm")
    problems.WORLD.barrier()
    loaded, points = rb.load(shared_path / "model.rbm"), model.parameters.sample(9)
    assert os.listdir(shared_path) == ["model.rbm"]
    for size in (1, None):
        ours, theirs = model.evaluate(points, size=size), loaded.evaluate(points, size=size)
        np.testing.assert_allclose(ours.outputs["strip"], theirs.outputs["strip"], rtol=1e-13)
        np.testing.assert_allclose(ours.error_bound, theirs.error_bound, rtol=1e-9)
    np.testing.assert_array_equal(loaded.parameters.sample(9), points)
    assert repr(loaded) == repr(model)


@pytest.mark.serial
class TestOnOneRank:
    @pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
    def test_files_of_every_format_version_open_whole(self, path):
        model, expected = rb.load(path), json.loads(path.with_suffix(".json").read_text())
        result = model.evaluate(expected["points"])
        np.testing.assert_allclose(result.error_bound, expected["error_bound"], rtol=1e-6)
        assert result.certified.tolist() == expected["certified"]
        for name, (real, imag, bound) in expected["outputs"].items():
            values = np.array(real) + 1j * np.array(imag)
            np.testing.assert_allclose(result.outputs[name], values, rtol=1e-8, atol=1e-13)
            np.testing.assert_allclose(result.output_bounds[name], bound, rtol=1e-6)

    def test_a_model_runs_without_fenicsx(self, model, tmp_path):
        model.save(tmp_path / "model.rbm")
        script = """
import sys
for name in ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "slepc4py", "mpi4py", "matplotlib"):
    sys.modules[name] = None
import rbfenicsx as rb
model = rb.load("model.rbm")
print(model.evaluate({"k": 2, "g": 1}).outputs["strip"].real)
print(rb.uq.monte_carlo(model, "strip", samples=100).mean_error > 0)
try:
    rb.Problem
except rb.DependencyError as error:
    print(error)
"""
        run = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
        )
        value, sampled, advice = run.stdout.splitlines()
        assert float(value) == pytest.approx(model.evaluate([2, 1]).outputs["strip"].real)
        assert sampled == "True" and 'pip install ".[real]"' in advice

    @given(st.data())
    def test_any_damage_is_noticed(self, data, load_bytes, draws):
        place = draws.draw(st.integers(0, len(data) - 1))
        flipped = data[:place] + bytes([data[place] ^ draws.draw(st.integers(1, 255))])
        for damaged in (flipped + data[place + 1 :], data[:place], data + b"\0"):
            with pytest.raises(rb.ModelFileError):
                load_bytes(damaged)

    @settings(max_examples=300)
    @given(st.data())
    def test_wrong_content_under_a_right_checksum_is_refused_or_harmless(
        self, data, load_bytes, draws
    ):
        content = node = json.loads(parts(data)[0])
        while True:
            key = draws.draw(
                st.sampled_from(sorted(node) if isinstance(node, dict) else range(len(node)))
            )
            if not (
                isinstance(node[key], dict | list) and node[key] and draws.draw(st.integers(0, 4))
            ):
                break
            node = node[key]
        node[key] = draws.draw(
            st.sampled_from([None, -1, 0, 3, 2**62, 1e308, "x", [], {}, [[0]], True])
        )
        try:
            model = load_bytes(rebuilt(data, json.dumps(content).encode()))
        except rb.ModelFileError:
            return
        result = model.evaluate(model.parameters.sample(2), size=1)
        assert result.error_bound.shape == (2,)

    def test_a_newer_format_asks_for_an_upgrade(self, data, load_bytes):
        with pytest.raises(rb.ModelFileError, match=r"version 99.*Upgrade"):
            load_bytes(sealed(data[:8] + struct.pack("<Q", 99) + data[16:-32]))

    def test_limits(self, data, load_bytes, monkeypatch):
        for text, match in [
            (b'{"$array": "<f8", "shape": [0, 1000000000000]}', "past the limits"),
            (b'{"$array": "|O", "shape": [1]}', "past the limits"),
            (b"[" * 100_000, "not a valid"),
        ]:
            with pytest.raises(rb.ModelFileError, match=match):
                load_bytes(rebuilt(data, text))
        monkeypatch.setattr(container, "MAX_FILE_BYTES", len(data) - 1)
        with pytest.raises(rb.ModelFileError, match="at most"):
            load_bytes(data)

    def test_other_paths_are_named(self, model, tmp_path):
        (tmp_path / "notes.txt").write_text("Not a model.")
        for path, match in [
            ("none.rbm", "No such file"),
            ("notes.txt", "not an rbfenicsx"),
            ("", "a file"),
        ]:
            with pytest.raises(rb.ModelFileError, match=match):
                rb.load(tmp_path / path)
        with pytest.raises(rb.ModelFileError, match="folder exists"):
            model.save(tmp_path / "nowhere" / "model.rbm")

    def test_a_full_disk_leaves_the_earlier_file_whole(self, model, tmp_path, monkeypatch):
        def full(_):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        (tmp_path / "model.rbm").write_bytes(b"earlier")
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(rb.ModelFileError, match="No space left"):
            model.save(tmp_path / "model.rbm")
        assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]

    def test_laws_survive_or_are_refused(self, tmp_path):
        def model_with(law):
            return rb.reduce(problems.thermal_block(n=2, law=law).problem, training=5)

        for law in (scipy.stats.truncnorm(-1, np.inf, loc=2), scipy.stats.randint(1, 5)):
            model_with(law).save(tmp_path / "model.rbm")
            ours = rb.load(tmp_path / "model.rbm").parameters.sample(5)
            np.testing.assert_array_equal(ours, model_with(law).parameters.sample(5))
        with pytest.raises(rb.ModelFileError, match="named families"):
            model_with(scipy.stats.rv_histogram(([1, 2], [1, 2, 3]))()).save(tmp_path / "model.rbm")
