"""Programs and saved studies of the released commit keep working."""

import contextlib
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from saved_methods import SEARCHES
from signatures import interface
from support import ROOT, finish, start_python, study

import infimum as im

DATA = ROOT / "tests" / "data"
RELEASED = json.loads((DATA / "interface_d2b643e.json").read_text())
SQUARE = im.Box([-1, -1], [1, 1])


def breaks(old, new):
    """Whether some call that fitted the old parameters fails or changes its meaning."""
    if old is None or isinstance(old, dict):
        return bool(old) and not old.items() <= new.items()
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now or default not in (None, now[name][2]):
            return True
        if kind == "VAR_KEYWORD":  # It always comes last, so its place says nothing.
            place = now[name][0]
        if kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            return True
    known = {name for name, _, _ in old}
    return any(name not in known and default is None and "VAR" not in kind for name, kind, default in new)


def test_every_released_call_still_fits():
    now = interface()
    assert [name for name, old in RELEASED.items() if name not in now or breaks(old, now[name])] == []


def test_a_break_would_be_noticed():
    old = RELEASED["minimize"]
    assert not breaks(old, [*old, ["more", "KEYWORD_ONLY", "None"]])
    assert breaks(old, [*old, ["more", "KEYWORD_ONLY", None]])
    assert breaks(old, old[:-1])
    assert breaks(old, [old[1], old[0], *old[2:]])
    assert breaks(old, [*old[:-1], [*old[-1][:2], "0"]])


def resumed(folder, domain, method):
    problem = im.Problem(lambda x: jnp.sum((x - 0.25) ** 2), domain)
    return study(problem, method, key=1, runs=12, max_evals=300, target=0.003, tile=4, checkpoint=folder)


@pytest.mark.parametrize("name", ["region", "bound"])
def test_a_checkpoint_that_the_release_left_unfinished_goes_on(name, tmp_path):
    folder = shutil.copytree(DATA / f"version_1_{name}", tmp_path / "old")
    before = im.load_study(folder)
    assert 0 < len(before) < 12 and list(folder.glob("state-*"))
    domain = im.Region(SQUARE, lambda x: x @ x - 0.81) if name == "region" else SQUARE
    with pytest.warns(UserWarning, match="other library versions"):
        done = resumed(folder, domain, im.Baba() if name == "region" else im.BranchAndProbabilityBound())
    assert len(done) == len(im.load_study(folder)) == 12
    np.testing.assert_array_equal(done.x[before.index], before.x)
    np.testing.assert_allclose(done.fun, np.sum((done.x - 0.25) ** 2, axis=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("domain", "method", "named"),
    [
        (lambda: SQUARE, im.BranchAndProbabilityBound(branching="records"), "branching"),
        (lambda: im.Box([-1, -1], [1, 1], periodic=True), im.BranchAndProbabilityBound(), "periodic"),
    ],
)
def test_a_setting_newer_than_the_checkpoint_must_have_its_default(domain, method, named, tmp_path):
    folder = shutil.copytree(DATA / "version_1_bound", tmp_path / "old")
    with pytest.raises(ValueError, match=named):
        resumed(folder, domain(), method)


def test_the_import_loads_no_slow_library():
    code = "import sys, jax; known = set(sys.modules); import infimum; print(*(set(sys.modules) - known))"
    loaded = finish(start_python("-c", code)).split()
    slow = ("scipy.stats", "scipy.optimize", "scipy.integrate", "optax", "matplotlib", "pandas", "tqdm", "loky")
    assert "infimum" in loaded and not set(slow) & set(loaded)


SAVED = {
    "rule": (im.SolisWets(), {"stop": im.Stagnation(500)}),
    "pieces": (im.QuasiNewton(), {}),
    "chains": (im.SolisWets(), {"batch": 3, "stop": im.Stagnation(500)}),
    "noise": (im.CovarianceSearch(), {"stop": im.Stagnation(500)}),
    "default": (None, {}),
}


def saved_search(name, **options):
    """The call that wrote ``search_1_NAME.npz`` at commit d2b643e, with a budget of 30."""
    problem = im.problems.noisy_sphere(2) if name == "noise" else im.problems.rosenbrock(2)
    return im.minimize(problem, SAVED[name][0], key=0, **SAVED[name][1], **options)


@pytest.mark.parametrize("name", SAVED)
def test_a_search_that_the_release_saved_goes_on(name):
    saved = im.load_state(DATA / f"search_1_{name}.npz")
    # The default has other parts than it had, and so goes on from the best point.
    with pytest.warns(UserWarning, match="best point") if name == "default" else contextlib.nullcontext():
        found = saved_search(name, max_evals=90, state=saved)
    assert saved.nfev == 30 and found.nfev == 90 and (name == "noise" or found.fun <= saved.fun)
    if name in ("rule", "chains"):
        np.testing.assert_allclose(found.x, saved_search(name, max_evals=90).x, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", SEARCHES)
def test_a_saved_search_gains_what_its_method_now_keeps(name):
    saved = im.load_state(DATA / f"search_1_{name}.npz")
    found = im.minimize(*SEARCHES[name], key=0, max_evals=90, state=saved)  # With no warning of a lost memory.
    assert found.nfev == 90 and (name == "own_noisy" or found.fun < saved.fun)
    assert name != "own" or found.state.run.memory == 0.5


def test_a_checkpoint_with_a_stopping_rule_is_described_as_the_release_did():
    method = study(im.problems.sphere(2), im.PureRandomSearch(), runs=2, max_evals=9, stop=im.Stagnation(5))
    assert method.settings["method"] == json.loads((DATA / "stopped_method.json").read_text())


def test_points_that_the_released_default_asked_for_can_still_be_told():
    search = im.DefaultSearch().bind(im.Problem(None, SQUARE), batch=6)
    with pytest.warns(UserWarning, match="best point"):
        state = im.load_state(DATA / "search_1_asked.npz", search)
    told = search.tell(state, np.array([9, 9, -5, 9, 9, 9.0]))
    with np.load(DATA / "search_1_asked.npz") as saved:
        assert (told.nfev, told.fun) == (saved["run/nfev"] + 6, -5) and np.all(told.x == saved["asked"][2])
