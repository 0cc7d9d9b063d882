"""Our methods as a method of scipy.optimize.minimize."""

import numpy as np
import pytest
from scipy import optimize
from support import thorough

import infimum as im


def distance(x, centre=2.0):
    return float(np.sum((x - centre) ** 2))


@pytest.mark.parametrize(
    "constraints",
    [
        (),
        [optimize.LinearConstraint([[1, 2]], -np.inf, 2), optimize.LinearConstraint([[1, -1]], 0.5, 0.5)],
        thorough(optimize.NonlinearConstraint(lambda x: x @ x, 0, 1)),
        thorough({"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1.5,)}),
        thorough({"type": "eq", "fun": lambda x: x @ x - 1}),
    ],
)
def test_scipy_forms_agree_with_slsqp(constraints):
    options = {"args": (2.0,), "bounds": [(-1, 1.5), (-1, 3)], "constraints": constraints}
    ours = optimize.minimize(distance, [0, 0], method=im.scipy_method(im.QuasiNewton(), max_evals=150), **options)
    theirs = optimize.minimize(distance, [0, 0], method="SLSQP", **options)
    assert isinstance(ours, optimize.OptimizeResult) and ours.success and ours.nfev <= 150
    assert ours.fun == pytest.approx(theirs.fun, abs=2e-3) == distance(ours.x)


def test_scipy_callbacks_of_both_forms_are_called_and_may_stop():
    points = []

    def stop(intermediate_result):
        if intermediate_result.fun < 0.1:
            raise StopIteration

    method = im.scipy_method(im.QuasiNewton())
    result = optimize.minimize(distance, [0, 0], method=method, bounds=[(None, 3), (0, None)], callback=points.append)
    assert len(points) == result.nit and result.fun < 1e-10
    assert 1e-10 < optimize.minimize(lambda x: distance(x) ** 2, [0, 0], method=method, callback=stop).fun < 0.1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 1e-6}, "tol"),
        ({"options": {"xatol": 1}}, "xatol"),
        ({"constraints": optimize.LinearConstraint([[1, 1]], 0, 1)}, "unbounded"),
    ],
)
def test_what_scipy_asks_and_we_cannot_honour_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        optimize.minimize(distance, [0, 0], method=im.scipy_method(), **options)


@pytest.mark.thorough
def test_basinhopping_gets_new_points_and_the_best_hop_from_one_compilation(compilations):
    seen, compiled = [], []

    def ripples(x):
        seen.append(x[0])
        return x[0] ** 2 + 10 - 10 * np.cos(2 * np.pi * x[0])

    def count(*_):
        compiled.append(len(compilations))

    local = {"method": im.scipy_method(im.SolisWets(), max_evals=30), "bounds": [(-6, 6)]}
    local["constraints"] = {"type": "ineq", "fun": lambda x: 30 - x[0] ** 2}
    found = optimize.basinhopping(ripples, [5.0], 8, minimizer_kwargs=local, callback=count, rng=0)
    assert len(set(seen)) > 0.8 * len(seen) and compiled[0] == compiled[-1]
    assert found.fun == pytest.approx(min(map(ripples, np.array(seen)[:, None])), abs=1e-4)
