"""No value that the user's function returns is below the bound, wherever XLA may take an outcome either way."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from support import thorough

import infimum as im
from infimum.engine import target
from infimum.proof import rules

LONG = np.linspace(0, 1, 5000)


def prove(fun, lower, upper, *args, tol=1e-6, **options):
    domain = options.pop("domain", None) or im.Box(np.atleast_1d(lower), np.atleast_1d(upper))
    return im.prove_minimum(
        im.Problem(fun, domain, args), key=0, tol=tol, **{"max_evals": 0, "max_boxes": 10**5} | options
    )


def on_grid(x):
    return jnp.sum((x[0] * (jnp.linspace(0, 10, 101) > 0.3) - 1) ** 2)


def in_loop(x):
    return lax.fori_loop(0, 11, lambda i, total: total - jnp.where(i / 10 > 0.7, x[0], 0), 0.0)


# Each with its bounds, and the point where its compiled value is least.
CHOICES = {
    "a mask hides a NaN": (lambda x: (x[0] > 0) * jnp.sqrt(x[0]) + x[0], -1.0, 1.0, -1.0),
    "a grid ties with a threshold": (on_grid, 0.0, 2.0, 1.0),
    "a quotient becomes a product": (in_loop, 0.0, 1.0, 1.0),
    "a long minimum drops NaNs": (lambda x: jnp.min(jnp.sqrt(x[0] - LONG)) + x[0], 0.0, 2.0, 0.0),
    "a zero has a sign": (lambda x: jnp.arctan(1 / -jnp.maximum(x[0], 0)) + x[0], -1.0, 1.0, -1.0),
    "a logarithm takes a power apart": (lambda x: jnp.log(x[0] ** 0.3) ** 2 + x[0], -1.0, 2.0, -1.0),
    "constants are added first": (lambda x: x[0] - 1001 * (x[0] - 1000 + 0.1 > 0.1), 999.0, 1000.0, 1000.0),
}


@pytest.mark.parametrize("name", [name if "mask" in name else thorough(name) for name in CHOICES])
def test_both_outcomes_are_enclosed(name, x64):
    fun, lower, upper, best = CHOICES[name]
    proof, values = prove(fun, lower, upper), [f(jnp.array([best])) for f in (fun, jax.jit(fun))]
    # Later versions of XLA make fewer of these rewrites, and give NaN both ways.
    assert proof.lower <= np.nanmin([*values, np.inf]) + 1e-12 and proof.status != im.Status.REFUTED
    assert max(fun(proof.x), jax.jit(fun)(proof.x)) <= proof.upper + 1e-12
    assert proof.success or "test_own_values.py" in proof.message


@pytest.mark.thorough
def test_a_mask_in_a_constraint_hides_a_nan(x64):
    region = im.Region(im.Box([-1], [1]), lambda x: (x > 0) * jnp.sqrt(x) - 0.5, feasible=[0.1])
    proof = prove(jnp.sum, None, None, domain=region)
    assert proof.success and proof.lower <= -1 <= proof.upper


@pytest.mark.thorough
def test_random_draws_are_the_users_own():
    def draws():
        return jax.random.gamma(jax.random.key(1), 2.0, (5,))

    proof = prove(lambda x: jnp.mean((x[0] - draws()) ** 2), 0, 9, tol=1e-4)
    least = np.var(np.array(draws(), float))
    assert proof.success and proof.bits == 32 and proof.lower <= least <= proof.upper


@pytest.mark.thorough
def test_an_overflow_in_32_bits_is_enclosed():
    def fun(x):
        return x[0] / jnp.sqrt(1 + x[0] ** 2)

    assert prove(fun, 1, 1e20, max_boxes=2000).lower <= fun(jnp.array([1e20])) == 0


@pytest.mark.thorough
def test_a_root_is_exact_only_if_its_square_is(x64):
    c = 2.0**30 + 1
    proof = prove(lambda x: jnp.sqrt(x[0]) - c, c * c, 2.0**62, tol=1e-3)
    with mp.workprec(200):
        assert proof.lower <= mp.sqrt(c * c) - c < -4e-10


@pytest.mark.thorough
def test_a_long_sum_is_exact_only_if_it_fits(x64):
    terms = 6e10 + np.arange(60_000) % 251 / 256
    exact, rounded = sum(map(Fraction, terms)), terms.sum()
    proof = prove(lambda x: jnp.sum(terms + x[0]) - rounded, 0, 0, tol=1e6)
    assert exact != rounded and proof.lower <= exact - Fraction(rounded) <= proof.upper


@pytest.mark.thorough
def test_an_update_out_of_range_is_dropped():
    proof = prove(lambda x: jnp.zeros(4).at[np.array([7])].add(5 + x, mode="promise_in_bounds").sum(), 0, 1)
    assert proof.success and proof.lower <= 0 <= proof.upper


@pytest.mark.thorough
@pytest.mark.parametrize("matrix", [np.array([[1.0, 2], [2, 4]]), np.diag([1e-310, 1])])
def test_a_singular_matrix_gives_infinities(matrix, x64):
    def fun(x):
        return jnp.where((abs(x[0] - 1.3) < 1e-3) & (jnp.linalg.solve(matrix, x)[0] > 1e200), -10, 1.0)

    assert prove(fun, [1, 1], [2, 3], max_boxes=2000).lower <= fun(jnp.array([1.3, 3])) == -10


@pytest.mark.thorough
def test_large_rounding_is_named_though_it_is_not_at_x():
    proof = prove(lambda x, t: jnp.sum((x[0] - jnp.diff(t)) ** 2 + jnp.diff(t)), 0, 9, 1.7e9 + np.arange(9.0), tol=1e-3)
    assert proof.lower > 7.9 and "own rounding is large" in proof.message


def test_a_value_below_the_bound_refutes_it(x64, monkeypatch):
    monkeypatch.setitem(rules.EXACT, "min", rules.EXACT["max"])
    proof = prove(lambda x: jnp.minimum(x[0], 0.75), 0, 1)
    assert proof.status.name == "REFUTED" and not proof.success and "no proof" in proof.message
    assert proof.lower == -np.inf and proof.upper == proof.x[0] == 0


def python_loop(terms):
    return lambda x: sum((x[0] * jnp.exp(-x[1] * (0.1 * k)) - 2 * np.exp(-0.03 * k)) ** 2 for k in range(terms))


@pytest.mark.thorough
def test_a_python_loop_compiles_each_kind_of_operation_once(x64, compilations):
    assert prove(python_loop(30), [0, 0], [5, 1]).success
    compilations.clear()
    proof = prove(python_loop(100), [0, 0], [5, 1])
    assert proof.success and proof.lower <= 0 and len(compilations) <= 4


@pytest.mark.parametrize(
    ("grow", "n"), [(lambda n: n * n, 100_000), (lambda n: n @ n, np.array([40_000, 40_000])), (lambda n: n**4, 300)]
)
def test_integers_that_only_jax_would_wrap_are_refused(grow, n):
    with pytest.raises(TypeError, match=r"overflow int32, at .*test_own_values.*as floats"):
        prove(lambda x, n: x[0] - grow(n) / 1e9, 0, 1, n)


def test_too_much_is_refused_with_its_limit(monkeypatch):
    with pytest.raises(ValueError, match="at most 1,000 variables, not 100,000"):
        prove(lambda x: x @ x, np.zeros(100_000), 1)
    with pytest.raises(ValueError, match=r"at most 5,000 operations.*Vectorise"):
        prove(lambda x: jnp.asarray(sum(lax.sin(x[0] + k) for k in np.arange(2000, dtype="f4"))), 0, 1)
    with pytest.raises(ValueError, match=r"at most 8,388,608 .*raise max_memory"):
        prove(lambda x: jnp.sum(jnp.outer(x, x)), np.zeros(500), 1)
    monkeypatch.setattr(target.Target, "platform", "tpu")
    with pytest.raises(ValueError, match="TPU"):
        prove(jnp.sum, 0, 1)
