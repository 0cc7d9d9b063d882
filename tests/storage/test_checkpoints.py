"""Saving, resuming and refusing."""

import errno
import json
import os
import shutil
import threading
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, study

import infimum as im
from infimum.storage import archive

DATA = Path(__file__).parents[1] / "data"


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


PROBLEM = im.Problem(bowl, im.Box([-1, -1], [1, 1]), 0.25)


def run(problem=PROBLEM, method=None, **options):
    return study(problem, method or im.Baba(), **{"runs": 100, "max_evals": 50, "keep": 2, "tile": 16} | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    run(checkpoint=tmp_path / "study")
    return tmp_path / "study"


def test_the_same_call_computes_nothing_and_more_runs_extend(folder):
    before = contents(folder)
    assert_same_runs(run(checkpoint=folder), run())
    assert_same_runs(run(checkpoint=folder, runs=30), run(runs=30))
    assert contents(folder) == before
    assert_same_runs(run(checkpoint=folder, runs=333), run(runs=333))
    assert before.items() <= contents(folder).items() and len(im.load_study(folder)) == 333


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 1}, "key"),
        ({"max_evals": 51}, "max_evals"),
        ({"method": im.Baba(0.3)}, "step_size"),
        ({"method": im.SolisWets()}, "method was Baba"),
        ({"problem": PROBLEM.replace(args=(0.5,))}, "args"),
        ({"problem": PROBLEM.replace(domain=im.Box([-1, -1], [1, 2]))}, "upper"),
        ({"problem": PROBLEM.replace(fun=lambda x, centre: bowl(x, centre) + 1)}, "objective"),
        ({"problem": PROBLEM.replace(fun=lambda x, centre: jnp.maximum(bowl(x, centre), 1e-5))}, "code"),
    ],
)
def test_another_study_is_refused_and_the_folder_left_alone(folder, change, named):
    before = contents(folder)
    with pytest.raises(ValueError, match=named):
        run(checkpoint=folder, **change)
    assert contents(folder) == before


def test_another_precision_is_refused(folder):
    with jax.enable_x64(True), pytest.raises(ValueError, match="precision"):
        run(checkpoint=folder)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:500], lambda data: data[:-700] + b"x" + data[-699:], lambda _: b""]
)
def test_a_damaged_piece_is_named_and_computed_again(folder, damage):
    piece = next(folder.glob("runs-*.npz"))
    piece.write_bytes(damage(piece.read_bytes()))
    with pytest.warns(UserWarning, match=piece.name):
        assert len(im.load_study(folder)) < 100
    with pytest.warns(UserWarning, match=piece.name):
        assert_same_runs(run(checkpoint=folder), run())


def test_a_full_disk_loses_nothing(folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(folder)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*intact"):
        patch.setattr(os, "fsync", full)
        run(checkpoint=folder, runs=200)
    assert contents(folder) == before
    assert_same_runs(run(checkpoint=folder, runs=200), run(runs=200))


def test_a_newer_format_is_refused(folder):
    manifest = folder / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    before = contents(folder)
    for call in (lambda: run(checkpoint=folder), lambda: im.load_study(folder)):
        with pytest.raises(ValueError, match="Upgrade"):
            call()
    assert contents(folder) == before


def test_a_second_writer_is_refused(folder, monkeypatch):
    is_writing, may_go_on, write = threading.Event(), threading.Event(), archive.write_archive

    def slow_write(*arguments):
        is_writing.set()
        may_go_on.wait(60)
        write(*arguments)

    monkeypatch.setattr(archive, "write_archive", slow_write)
    first = threading.Thread(target=lambda: run(checkpoint=folder, runs=200))
    first.start()
    try:
        assert is_writing.wait(60)
        with pytest.raises(RuntimeError, match="Another study"):
            run(checkpoint=folder, runs=200)
    finally:
        may_go_on.set()
        first.join()
    assert_same_runs(im.load_study(folder), run(runs=200))


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        run(checkpoint=tmp_path)


def test_a_large_study_stays_on_disk_and_reads_in_chunks(folder, monkeypatch):
    monkeypatch.setattr(archive, "EAGER_BYTES", 0)
    streamed = run(checkpoint=folder)
    np.testing.assert_array_equal(np.concatenate([part.fun for part in streamed.chunks(33)]), run().fun)
    assert_same_runs(streamed, run())


def test_a_lazy_study_still_reads_once_its_folder_has_grown(folder, monkeypatch):
    monkeypatch.setattr(archive, "EAGER_BYTES", 0)
    lazy = im.load_study(folder)
    (piece, *_) = folder.glob("runs-*")
    piece.rename(piece.with_name(piece.name[:-12] + "00000000.npz"))
    assert_same_runs(lazy, run())


def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.raises(OSError, match="file system"):
        run(checkpoint=tmp_path / "study")


def version_1_study(**options):
    problem = im.Problem(lambda p: p["a"] ** 2 + jnp.sum(p["b"] ** 2), im.Box(-1, {"a": 1, "b": np.ones(2)}))
    record = {"best": im.BestAt([1, 20]), "hits": im.HittingTimes([0.5]), "records": im.Records(2)}
    return study(problem, im.SolisWets(), key=3, max_evals=20, target=0.01, keep=2, record=record, **options)


def assert_is_whole(saved):
    np.testing.assert_allclose(saved.fun, saved.x["a"] ** 2 + np.sum(saved.x["b"] ** 2, axis=1), rtol=1e-5)
    np.testing.assert_array_equal(saved.fun, saved.smallest[:, 0])
    np.testing.assert_array_equal(saved.fun, saved.convergence()[1][:, 1])
    np.testing.assert_array_equal(saved.recorded["records"]["values"][:, 0], saved.recorded["best"][:, 0])
    np.testing.assert_array_equal(saved.hitting_times(0.5).hit, saved.fun <= 0.5)
    assert saved.settings["method"]["type"] == "SolisWets" and saved.settings["key"] == [0, 3]
    assert "jax" in saved.settings["versions"]


def test_a_saved_study_is_json_and_arrays(tmp_path):
    version_1_study(runs=6).save(tmp_path / "saved.npz")
    assert_is_whole(im.load_study(tmp_path / "saved.npz"))
    assert json.loads(zipfile.ZipFile(tmp_path / "saved.npz").read("study.json"))["version"] == archive.VERSION
    with np.load(tmp_path / "saved.npz", allow_pickle=False) as arrays:
        assert arrays["x"].shape == (6, 3)


@pytest.mark.parametrize("name", ["version_1.npz", "version_1"])
def test_version_1_opens(name):
    saved = im.load_study(DATA / name)
    assert len(saved) == 6
    assert_is_whole(saved)


def test_a_version_1_checkpoint_extends(tmp_path):
    folder = shutil.copytree(DATA / "version_1", tmp_path / "old")
    with pytest.warns(UserWarning, match="other library versions"):
        extended = version_1_study(runs=9, checkpoint=folder)
    assert_is_whole(extended)
    np.testing.assert_array_equal(extended.fun[:6], im.load_study(DATA / "version_1.npz").fun)


def test_an_edit_to_a_methods_start_is_noticed(tmp_path):
    def method(size):
        class Steps(im.Method):
            def start(self, problem, trial):
                return jnp.asarray(size)

            def propose(self, problem, run, random):
                return run.memory, run.best + run.memory * random.normal(2)

        return Steps()

    run(checkpoint=tmp_path, method=method(0.25))
    with pytest.raises(ValueError, match="code"):
        run(checkpoint=tmp_path, method=method(1e-6))
