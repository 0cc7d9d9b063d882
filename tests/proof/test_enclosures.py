"""Enclosures hold the exact values, by mpmath, and the special ones, by JAX."""

import operator
from fractions import Fraction

import fuzzing
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from infimum.engine import xla
from infimum.proof import elementary, interpreter
from infimum.proof import intervals as iv
from infimum.proof.enclosures import EXACT, MAYBE_NAN, SURELY_NAN

pytestmark = pytest.mark.usefixtures("x64")

# Enough for the sum of a huge and a tiny float64, and for the sine of a huge one.
BITS = 1400


class Unknown(Exception):
    """An infinite value, or one too large to go on with. The tests of special values cover those."""


def real(function, low=-mp.inf, high=mp.inf, largest=mp.inf):
    def checked(x):
        if abs(x) > largest:
            raise Unknown
        return function(x) if low <= x <= high else mp.nan

    return checked


def spreading_nan(function):
    return lambda *args: mp.nan if any(map(mp.isnan, args)) else function(*args)


def divide(a, b):
    if b == 0 and a != 0 and not mp.isnan(a):
        raise Unknown
    return mp.nan if b == 0 else a / b


def power(a, b):
    if b == 0 or a == 1:
        return mp.mpf(1)
    if abs(b) > 1e4 or (a == 0 and b < 0):
        raise Unknown
    return mp.nan if mp.isnan(a) or mp.isnan(b) or (a < 0 and b != mp.floor(b)) else a**b


def remainder(a, b):
    return mp.nan if b == 0 else mp.sign(a) * mp.fmod(abs(a), abs(b))


def same(function):
    return function, function


def first_least(a, b):
    entries = [a, b, mp.mpf(0.5)]
    return mp.mpf(0 if mp.isnan(a) else 1 if mp.isnan(b) else entries.index(min(entries)))


def through_table(x):
    return 1 - 3 * min(max(x, 0), 1) + 2.5 * min(max(x - 1, 0), 1)


def through_loop(a, b):
    return lax.fori_loop(0, 3, lambda i, c: c * b + i, a)


def through_arrays(a, b):
    v = jnp.stack([a, b, a * b]).at[np.array([0, 0, 2])].add(jnp.stack([b, b, a]))
    return jnp.cumsum(MATRIX @ v[::-1])[1]


MATRIX = np.array([[0.3, -2.0, 1.1], [5.0, 0.7, -0.1]])
UNARY = {
    "neg": same(operator.neg),
    "abs": same(abs),
    "square": same(lambda x: x * x),
    "cube": same(lambda x: x**3),
    "eighth": same(lambda x: x**8),
    "inverse square": (lambda x: x**-2, lambda x: divide(1, x**2)),
    "inverse cube": (lambda x: x**-3.0, lambda x: divide(1, x**3)),
    "third": same(lambda x: x / 3),
    "shift": same(lambda x: (x + 0.1) - 0.3),
    "root": (lambda x: x**0.3, lambda x: power(x, mp.mpf(0.3))),
    "exp": (jnp.exp, real(mp.exp, largest=1e4)),
    "exp2": (jnp.exp2, real(lambda x: 2**x, largest=1e4)),
    "expm1": (jnp.expm1, real(mp.expm1, largest=1e4)),
    "log": (jnp.log, real(mp.log, 0)),
    "log2": (jnp.log2, real(lambda x: mp.log(x, 2), 0)),
    "log1p": (jnp.log1p, real(mp.log1p, -1)),
    "sqrt": (jnp.sqrt, real(mp.sqrt, 0)),
    "rsqrt": (lax.rsqrt, real(lambda x: divide(1, mp.sqrt(x)), 0)),
    "cbrt": (jnp.cbrt, real(lambda x: mp.sign(x) * mp.cbrt(abs(x)))),
    **{name: (getattr(lax, name), real(getattr(mp, name))) for name in ("sin", "cos", "tan", "atan", "asinh")},
    **{name: (getattr(lax, name), real(getattr(mp, name), -1, 1)) for name in ("asin", "acos", "atanh")},
    **{name: (getattr(lax, name), real(getattr(mp, name), largest=1e4)) for name in ("sinh", "cosh")},
    **{name: (getattr(lax, name), real(getattr(mp, name), largest=28)) for name in ("tanh", "erf", "erfc")},
    **{name: (getattr(lax, name), real(getattr(mp, name))) for name in ("floor", "ceil", "sign")},
    "gammaln": (lambda x: lax.lgamma(abs(x)), real(lambda x: mp.loggamma(abs(x)) if x else mp.inf)),
    "digamma": (lambda x: lax.digamma(abs(x) + 0.125), real(lambda x: mp.digamma(abs(x) + 0.125))),
    "x log x": (lambda x: x * jnp.log(x), real(lambda x: x * mp.log(x) if x else mp.nan, 0)),
    "table": (lambda x: jnp.interp(x, np.arange(3.0), np.array([1, -2, 0.5])), real(through_table)),
    "round": (jnp.round, real(mp.nint)),
    "acosh": (lax.acosh, real(mp.acosh, 1)),
    "logistic": (jax.nn.sigmoid, real(lambda x: 1 / (1 + mp.exp(-x)), largest=800)),
    "softplus": (jax.nn.softplus, real(lambda x: mp.log1p(mp.exp(x)), largest=800)),
    "relu": (jax.nn.relu, real(lambda x: max(x, 0))),
    "stopped": (lax.stop_gradient, lambda x: x),
    "unless NaN": (lambda x: jnp.where(jnp.isnan(x), 0.5, x), lambda x: mp.mpf(0.5) if mp.isnan(x) else x),
}
BINARY = {
    "add": same(operator.add),
    "sub": same(operator.sub),
    "mul": same(operator.mul),
    "div": (operator.truediv, divide),
    "pow": (operator.pow, power),
    "rem": (lax.rem, spreading_nan(remainder)),
    "atan2": (jnp.arctan2, spreading_nan(mp.atan2)),
    "max": (jnp.maximum, spreading_nan(max)),
    "min": (lambda a, b: jnp.min(jnp.stack([a, b])), spreading_nan(min)),
    "where": (lambda a, b: jnp.where(a < b, b + 1, 2 * a), lambda a, b: b + 1 if a < b else 2 * a),
    "logic": (
        lambda a, b: 1.0 * ((a >= 0) & ~(b <= 1) | (a == b)),
        lambda a, b: mp.mpf((a >= 0 and not b <= 1) or a == b),
    ),
    "cond": (lambda a, b: lax.cond(a > 0.5, lambda: b, lambda: -a), lambda a, b: b if a > 0.5 else -a),
    "select": (
        lambda a, b: jnp.select([a > 1, b > 0, a < b], [b, 2 * a, 0.5], -b),
        lambda a, b: b if a > 1 else 2 * a if b > 0 else mp.mpf(0.5) if a < b else -b,
    ),
    "argmin": (lambda a, b: 1.0 * jnp.argmin(jnp.stack([a, b, 0.5])), first_least),
    "median": (lambda a, b: jnp.median(jnp.stack([a, b, -a])), spreading_nan(lambda a, b: sorted([a, b, -a])[1])),
    "product": (lambda a, b: jnp.prod(jnp.stack([a, b, a])), lambda a, b: a * b * a),
    "squares": (
        lambda a, b: jnp.sum((MATRIX.T @ jnp.stack([a, b]) - 1) ** 2),
        lambda a, b: sum((p * a + q * b - 1) ** 2 for p, q in MATRIX.T.tolist()),
    ),
    "loop": (through_loop, lambda a, b: ((a * b) * b + 1) * b + 2),
    "arrays": (
        through_arrays,
        lambda a, b: sum(p * (a * b + a) + q * b + r * (a + 2 * b) for p, q, r in MATRIX.tolist()),
    ),
}
OPERATIONS = UNARY | BINARY
# Their enclosures are built from those of others, and never call XLA's own.
COMPOSED = {"digamma", "exp2", "log2", "rsqrt", "logistic"}


def expression(rng, depth, name=None):
    """A tree of operations on two variables, with ``name`` at its top."""
    if depth == 0:
        return int(rng.integers(2))
    name = name or str(rng.choice(list(BINARY if rng.random() < 0.4 else UNARY)))
    return name, *(expression(rng, depth - 1) for _ in range(1 + (name in BINARY)))


def computed(tree, x, side):
    """By JAX on side 0, and by mpmath on side 1."""
    if isinstance(tree, int):
        return x[tree]
    value = OPERATIONS[tree[0]][side](*(computed(branch, x, side) for branch in tree[1:]))
    if side and abs(value) > 1e300:
        raise Unknown
    return value


def random_boxes(rng, count):
    """Wide ones, some only a few roundings across, and some whose ends are whole, huge or tiny."""
    size = (2, count)
    kind = rng.integers(10, size=size)
    scale = np.where(kind == 0, 10 ** rng.uniform(-200, 200, size), np.where(kind == 1, 30, 1.5))
    lo = scale * rng.normal(size=size)
    lo = np.where(kind < 8, lo, np.round(2 * lo) / 2)
    roundings = rng.integers(0, 5, size) * np.spacing(np.abs(lo))
    hi = lo + np.where(rng.random(count) < 0.4, roundings, scale * 10 ** rng.uniform(-4, 0.5, size))
    return lo, np.where(kind == 9, np.ceil(hi), hi)


def enclosed(function, lo, hi, centre, is_whole=False):
    """The enclosure of a function of x that returns an array, and its sharpened range."""
    return fuzzing.enclosed(fuzzing.task_for(function, (), len(lo), np.dtype(float)), lo, hi, centre, is_whole)


def exact(tree, x):
    try:
        return computed(tree, [mp.mpf(float(v)) for v in x], 1)
    except Unknown:
        return None


def holds(interval, at, value):
    """To within mpmath's own rounding."""
    slack = abs(value) * mp.mpf(2) ** -300
    return mp.mpf(float(interval.lo[at])) - slack <= value <= mp.mpf(float(interval.hi[at])) + slack


def breaches(trees, rng, count, is_whole=False):
    """Each false claim about a value, a NaN or a difference quotient; and the share of the bounds that are finite."""
    lo, hi = random_boxes(rng, count)
    inner = np.clip(lo + rng.random((3, *lo.shape)) * (hi - lo), lo, hi)
    points = np.stack(
        [*inner, lo, hi, np.stack([lo[0], hi[1]]), np.clip(0, lo, hi), np.clip(np.round(inner[0]), lo, hi)]
    )
    found, sharp = enclosed(lambda x: [computed(tree, x, 0) for tree in trees], lo, hi, points[0], is_whole)
    wrong, finite, is_nan, is_smooth = [], [], found.has(SURELY_NAN), np.asarray(found.is_smooth)
    with mp.workprec(BITS):
        for (i, tree), k in ((pair, k) for pair in enumerate(trees) for k in range(count)):
            values = [exact(tree, x[:, k]) for x in points]
            for interval, slot, value in [(found.value, EXACT, values[0]), *((sharp, 0, value) for value in values)]:
                if value is None:
                    continue
                if mp.isnan(value):
                    is_true = found.has(MAYBE_NAN)[i, slot, k]
                else:
                    is_true = not is_nan[i, slot, k] and holds(interval, (i, slot, k), value)
                    finite.append(np.isfinite(interval.hi[i, slot, k] - interval.lo[i, slot, k]))
                wrong += [] if is_true else [("value", tree, lo[:, k], hi[:, k])]
            for j in range(2 * is_smooth[i, 0, k]):
                moved = np.where(np.arange(2) == j, points[1][:, k], points[0][:, k])
                run, other = Fraction(moved[j]) - Fraction(points[0][j, k]), exact(tree, moved)
                if abs(run) > 1e-100 and other is not None and values[0] is not None:
                    quotient = (other - values[0]) * run.denominator / run.numerator
                    if abs(quotient) > 1e-200 and not holds(found.slopes, (i, j, k), quotient):
                        wrong.append(("slope", tree, lo[:, k], hi[:, k]))
    return wrong, np.mean(finite)


def as_a_user_compiles(function):
    """With LLVM's optimiser and its fused multiply-adds, which the rest of the suite turns off."""
    return jax.jit(function, compiler_options=xla.options(interpreter.TUNING) | {"xla_backend_optimization_level": 3})


@pytest.mark.thorough
def test_every_operation_and_random_compositions_hold_the_exact_values():
    rng = np.random.default_rng(0)
    alone = [(name, 0, 1)[: 2 + (name in BINARY)] for name in OPERATIONS]
    composed = [expression(rng, depth, name) for name in OPERATIONS for depth in (2, 3)]
    wrong, finite = breaches(alone + composed, rng, 48)
    assert wrong == [] and finite > 0.8


@pytest.mark.thorough
def test_the_compiler_does_not_undo_the_rounding():
    trees = [("shift", ("third", 0)), ("sub", ("add", 0, 1), 0), ("add", ("mul", 0, 1), 1), ("log", ("exp", 0))]
    trees += [("div", 0, ("div", 1, ("sqrt", 0))), ("sin", ("cube", 1))]
    wrong, finite = breaches(trees, np.random.default_rng(1), 256, is_whole=True)
    assert wrong == [] and finite > 0.8


@pytest.mark.thorough
@pytest.mark.parametrize(("margin", "tree"), [((iv, "ROUNDING"), ("mul", 0, 1)), ((elementary, "ERROR"), ("exp", 0))])
def test_the_check_fails_without_outward_rounding(margin, tree, monkeypatch):
    monkeypatch.setattr(*margin, 0.0)
    jax.clear_caches()
    try:
        assert len(breaches([tree], np.random.default_rng(0), 48)[0]) > 20
    finally:
        jax.clear_caches()


@pytest.mark.thorough
def test_the_elementary_functions_are_well_within_their_allowance():
    rng = np.random.default_rng(0)
    near_one, near_zeros = (
        1 + rng.choice([-1, 1], 60) * 10 ** rng.uniform(-16, 0, 60),
        np.pi / 2 * rng.integers(1, 10**9, 40),
    )
    sizes = [10 ** rng.uniform(*decades, 80) for decades in ((-140, 308), (-17, 0), (-1, 1), (1, 2.86))]
    x = np.concatenate([*sizes, near_one, near_zeros, [6381956970095103 * 2.0**797]])
    x = np.concatenate([x, -x])
    names = [name for name in UNARY if name in elementary.FUNCTIONS and name not in COMPOSED]
    found = as_a_user_compiles(lambda x: [getattr(lax, name)(x) for name in names])(x)
    with mp.workprec(200):
        for name, values in zip(names, found, strict=True):
            pairs = [(exact((name, 0), [a]), b) for a, b in zip(x, np.asarray(values).tolist(), strict=True)]
            errors = [abs(b / a - 1) for a, b in pairs if a is not None and abs(a) > iv.TINY]
            assert len(errors) > 100 and all(error < elementary.ERROR / 4 for error in errors), name


def test_arithmetic_with_special_values_holds_what_jax_computes():
    special = [-np.inf, -2.0, -1.0, 0.0, 0.5, 1.0, 3.0, np.inf, np.nan]
    a, b = (grid.ravel() for grid in np.meshgrid(special, special))
    binary = [jnp.add, jnp.multiply, jnp.divide, jnp.power, jnp.maximum, jnp.less_equal, jnp.not_equal, lax.rem]

    def results(_):
        unary = [jnp.exp, jnp.log, jnp.sin, jnp.arctanh, jnp.isfinite, lambda a: jnp.asarray(a).astype(np.int8)]
        return jnp.concatenate([*(f(a, b) for f in binary), *(f(a) for f in unary)])

    found, _ = enclosed(results, *np.zeros((3, 1, 1)))
    true, (lo, hi), nan = np.asarray(results(0)), found.value.map(lambda end: end[:, 0, 0]), found.flags[:, 0, 0]
    assert np.all(np.where(np.isnan(true), nan & MAYBE_NAN, (nan & SURELY_NAN == 0) & (lo <= true) & (true <= hi)))


def test_what_would_be_flushed_to_zero_is_still_held():
    x = np.array([[1e-200, -1e-200, 1e-100, 1e300]])
    found, _ = enclosed(lambda x: [x * x * x, x * 1e-310, 1e-20 / x, x**5], x, x, x)
    lo, hi = found.value.map(lambda end: end[:, 0])
    assert np.all(np.where(x > 0, hi > 0, lo < 0))


@pytest.mark.thorough
def test_moves_of_entries_agree_with_jax():
    def moved(x):
        m, at = x.reshape(2, 3), np.array([4, -1, 9])
        yield from (m.T, m[:, ::2], jnp.roll(x, 2), jnp.pad(m, 1, constant_values=7.0), jnp.tile(x, 2), jnp.diff(x))
        yield from (*jnp.split(x, [1, 4]), *m, x[at], jnp.take(x, at, fill_value=3.0), jnp.tril(m), jnp.diag(x))
        yield from (jnp.diagonal(m[:, :2]), jnp.trace(m), jnp.sum(m[:, :1] ** 2), jnp.sum(m[:, :1] ** 2, 0))
        yield from (x.at[1:3].set(0.5), x.at[at].add(x[:3]), x.at[at].set(x[:3]), lax.dynamic_slice(x, [5], [2]))
        yield from (
            jnp.einsum("bi,bj->bji", m, m + 1),
            m @ m.T,
            m.max(0),
            jnp.cumprod(m, 1),
            lax.cummin(x, reverse=True),
        )
        yield from lax.scan(lambda c, row: (c * row[0] + row, c), jnp.zeros(3), m, reverse=True)
        yield lax.fori_loop(0, 6, lambda i, v: v.at[i].set(x[5 - i] * i), jnp.zeros(6))
        yield from ((10 * x).astype(int) // 3, (10 * x).astype(int) % -4, jnp.sum(x > 0), jnp.any(m > 1, 1))
        yield from (m.argmax(1), jnp.argmin(m > 0, 0), jnp.piecewise(x, [x < 0, x < 0.5], [jnp.sin, 2.0, jnp.exp]))

    x = np.random.default_rng(0).normal(size=(6, 1))
    found, _ = enclosed(lambda x: list(moved(x)), x, x, x)
    true = np.concatenate([np.ravel(part) for part in jax.jit(lambda x: list(moved(x)))(x[:, 0])])
    for end in found.value:
        np.testing.assert_allclose(end[:, 0, 0], true, rtol=1e-11, atol=1e-12)


def test_casts_hold_their_rounding_and_overflow():
    x = np.array([[0.1, -1e-42, 1e39, 200.0, 2.0**24 + 1, 7.9]])

    def casts(x):
        return [
            x.astype(np.float32),
            x.astype(np.float16),
            x.astype(np.int8) * np.int8(40),
            x.astype(int).astype(np.float32),
        ]

    found, _ = enclosed(casts, x, x, x)
    true, (lo, hi) = np.concatenate(casts(jnp.asarray(x))).astype(float), found.value.map(lambda end: end[:, 0])
    assert np.all((lo <= true) & (true <= hi)) and lo[3, -1] == hi[3, -1] == 7
