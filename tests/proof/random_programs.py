"""Random JAX programs, as source text, from every operation that a proof accepts; and random boxes, rich in ties."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special, stats

# Every array has this many entries, so that the rules that one program compiles serve the next.
SIZE = 4
# In a template, A and B are arrays, M and N masks, I whole numbers, C constant arrays and K Python numbers.
_FUNCTIONS = (
    "abs exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh "
    "arctanh floor ceil round trunc sign square negative nan_to_num sinc"
)
_SPECIAL = "erf erfc gammaln digamma entr logit ndtr"
ARRAYS = {
    "arithmetic": """A + B; A - B; A * B; A / B; A + K; A - C; K - A; A * K; A * C; A / K; A / C; K / A; -A; A * A
        (A + K) + K; (K - A) + K; (A - C) + C; (A * K) * K; A / K / K; A / B / A; A * K + B; A * B - C; (A + K) - A
        A % K; A % B; A // K; lax.rem(A, B); A ** 2; A ** 3; A ** -1; A ** -2; A ** 3.0; A ** K; A ** B; K ** A
        A * (1e+25) * (1e+25); A / (1e+200) / (1e+200); (A / B) / (C / A)""",
    "functions": ";".join(
        [*(f"jnp.{name}(A)" for name in _FUNCTIONS.split()), *(f"special.{name}(A)" for name in _SPECIAL.split())]
    ),
    "pairs of functions": """jnp.arctan2(A, B); jnp.hypot(A, B); lax.rsqrt(A); jax.nn.sigmoid(A); jax.nn.softplus(A)
        jnp.log(A ** B); jnp.log(A ** K); jnp.log(jnp.exp(A)); jnp.exp(A) * jnp.exp(B); jnp.exp(A) / jnp.exp(B)
        A / B ** K; A / jnp.sqrt(B); jnp.sqrt(A * A); jnp.sqrt(A) * jnp.sqrt(A); jnp.log(jnp.sqrt(A)); jnp.exp(A) ** B
        jnp.arctan(1 / A); jnp.tanh(K / A); jnp.exp(-1 / A); jnp.copysign(A, B); jnp.copysign(1.0, A); A * jnp.log(A)
        A / jnp.sqrt(1 + A * A); jnp.logaddexp(A, B); special.xlogy(A, B); special.xlogy(A, A)
        special.xlog1py(A, B)""",
    "masks": """M * A; M * jnp.sqrt(A); jnp.log(A) * M; M.astype(float) * K * A; (1 - M) * A; M / A; M * K + A
        jnp.where(M, A, B); jnp.where(M, A, K); jnp.where(M, 1.0, 0.0) * A; jnp.select([M, N], [A, B], K)
        jnp.maximum(A, B); jnp.minimum(A, K); -jnp.maximum(A, 0); jnp.clip(A, -1, K); lax.clamp(C, A, C)
        jnp.fmin(A, B); jax.nn.relu(A); jnp.heaviside(A, K); jnp.eye(4) @ A; jnp.dot(M, A) + B""",
    "casts": """A.astype("f4").astype(float); A.astype("f2").astype(float); A.astype(jnp.bfloat16).astype(float)
        (A.astype("f4") * K + B.astype("f4")).astype(float); I * K; I / K; I + A; I.astype("i1").astype(float)""",
    "reductions": """A.sum() + B; A.mean() - B; A @ B + C; A.prod() + C; A.max() - B; A.min() + C; jnp.cumsum(A)
        jnp.cumprod(A); lax.cummax(A); lax.cummin(A, reverse=True); MATRIX @ A; jnp.linalg.norm(A) + C
        special.logsumexp(A) + C; jnp.sum((TALL @ A - K) ** 2) + C; jnp.nanmin(A) + C; A.var() + C""",
    "moves": """A[::-1]; jnp.roll(A, 1); A.at[1].set(K); A.at[np.array([0, 0, 2])].add(B[:3]); A[0] + B
        jnp.concatenate([A[:2], B[2:]]); jnp.pad(A[1:], (0, 1)); jnp.stack([M, N])[0] * A; jnp.diff(A, append=B[0])
        jax.grad(lambda u: u[np.array([1, 4, -9])] @ u[:3])(A)""",
    "order": """jnp.sort(A); jnp.median(A) + C; jnp.quantile(A, 0.3) - B; B[jnp.argsort(A)]; jnp.nanmedian(A) + C
        A[I]; jnp.asarray(TABLE)[I]; jnp.take(TABLE, I); A[I[0]] + C;
        jnp.asarray(TALL)[I[0]] * A
        jnp.interp(A, KNOTS, TABLE); jnp.interp(A, KNOTS[:4], B); jnp.interp(A, B, C); jnp.interp(A, KNOTS, TABLE, K, K)
        A.at[(C * 10).astype(int)[1]].set(K); A.at[(C * 3).astype(int)].add(B)
        jnp.tile(lax.dynamic_slice(A, [I[0]], [2]), 2)""",
    "models": """jnp.linalg.solve(MATRIX, A); linalg.cho_solve((MATRIX, True), A); jnp.convolve(A, B[:3], "same")
        jnp.correlate(A, C[:2], "same"); stats.gamma.logpdf(C, A, scale=B); stats.norm.logpdf(C, A, B)
        stats.poisson.logpmf(3, A); stats.t.logpdf(A, B); stats.laplace.logpdf(A, B); stats.beta.logpdf(0.3, A, B)
        linalg.solve_triangular(MATRIX, A); jnp.linalg.solve(np.outer(WHOLE, WHOLE), A)""",
    "branches": """lax.cond(M[0], jnp.sqrt, jnp.negative, A); lax.switch(I[0], [jnp.sin, jnp.log, jnp.abs], A)
        jnp.piecewise(A, [M, N], [jnp.exp, 2.0, jnp.sqrt])""",
    "loops": """lax.fori_loop(0, 11, lambda i, v: v - jnp.where(i / 10 > 0.7, A, 0), 0 * B)
        lax.fori_loop(0, 10, lambda i, v: v + 0.1, A); lax.fori_loop(0, 2, lambda i, v: v * A + 0.3, B)
        lax.scan(lambda v, a: (v + jnp.floor(a * 10), v), A[0], C)[1]; lax.fori_loop(0, 1, lambda i, v: v * A, 1.0 * M)
        lax.scan(lambda v, a: (v - 1000 + a, v), A[0], C, unroll=True)[1]; lax.map(lambda p: p[0] * p[1], (M, A))""",
    "long reductions": """jnp.sqrt(A[0] + LONG).min() + B; jnp.log(A[0] - LONG).max() + B
        (A[0] * LONG).sum() + B; jnp.mean(A[0] + LONG > K) + B; jnp.cumsum(A[0] + LONG)[-4:]""",
}
# How often each kind is drawn.
_WEIGHTS = np.array([24, 15, 12, 20, 5, 7, 5, 6, 2.5, 1.5, 0.8, 0.25])
_HOLES = {
    "M": """A > K; A >= K; A < C; A <= B; A == K; A != C; C > K; C <= K; A > 0; A >= 0; jnp.isnan(A); jnp.isfinite(A)
        jnp.signbit(A); (A > K) & (B < K); (A < K) | ~(B > C); (A > K) ^ (B > 0); jnp.any(A > K) & (B > 0); I == 1""",
    "I": """A.astype(int); jnp.floor(A * K).astype(int); jnp.argmin(A) + jnp.arange(4); jnp.searchsorted(KNOTS, A)
        jnp.searchsorted(KNOTS, A, "right"); jnp.cumsum(A > K); (C * 10).astype(int); A.astype(int) // 3
        A.astype(int) * A.astype(int) % 5; jnp.digitize(A, KNOTS)""",
    "C": """data; data; TENTHS; TENTHS; WHOLE; ODD; jnp.asarray(WHOLE); jnp.linspace(0, 10, 101)[1:5]; (data * K)
        (jnp.arange(4) * 0.1); (jnp.arange(5, 9) / 10); (jnp.asarray(TENTHS) + K); (jnp.arange(4.0) - 1000 + K)
        jnp.cumsum(jnp.full(4, 0.1)); jnp.exp(jnp.log(data)); jnp.sqrt(WHOLE); jnp.linspace(0, 0.9, 4); drawn()""",
}
_NUMBERS = [0.0, 1.0, -1.0, 2.0, 3.0, 10.0, 0.5, 0.1, 0.1, 0.2, 0.3, 0.3, 0.6, 0.7, -0.3, 1.5, 49.0, -1000.0, 1000.0]
_RARE_NUMBERS = [-0.0, 1e-10, 1e10, 1e-25, 1e25, 1e-200, 1e200, 1e-310, 2.0**24 + 1, np.inf, np.nan]
_FIXED = np.random.default_rng(0)
NAMES = {
    **{"jax": jax, "jnp": jnp, "lax": lax, "np": np, "special": special, "stats": stats, "linalg": linalg},
    "inf": np.inf,
    "nan": np.nan,
    "drawn": lambda: jax.random.normal(jax.random.key(1), (SIZE,)),
    "TENTHS": np.array([0.1, 0.2, 0.3, 0.7]),
    "WHOLE": np.array([0.0, 1, 4, -3]),
    "ODD": np.array([-0.0, np.inf, np.nan, 1e-40]),
    "KNOTS": np.array([-1, 0, 0.1, 0.3, 0.3, 2]),
    "TABLE": np.array([2, -1, 0.5, 0, 7, -3.3]),
    "MATRIX": _FIXED.normal(size=(SIZE, SIZE)) + 2 * np.eye(SIZE),
    "TALL": _FIXED.normal(size=(7, SIZE)),
    "LONG": _FIXED.permutation(np.linspace(-1, 1, 4100)),
}


def data():
    """What each program gets in its args."""
    return np.arange(1, 5) * 0.1


def templates(text):
    return [template.strip() for template in re.split("[;\n]+", text)]


def random_source(rng):
    """A function of x and data, in which each line may use those before it."""
    lines = []

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def filled(template):
        chosen = {}

        def fill(match):
            hole = match[0]
            if hole == "K":
                return f"({pick(_RARE_NUMBERS if rng.random() < 0.06 else _NUMBERS)})"
            if hole in "AB":  # The latest line is likeliest, so that operations meet.
                earlier = ["x", "x[::-1]", *(f"v{i}" for i in range(len(lines)))]
                latest = earlier[-1] if lines else "x"
                return chosen.setdefault(hole, latest if hole == "A" and rng.random() < 0.8 else pick(earlier))
            return f"({filled(pick(templates(_HOLES['M' if hole == 'N' else hole])))})"

        return re.sub(r"\b[ABCIKMN]\b", fill, template)

    for _ in range(rng.integers(2, 6)):
        kind = rng.choice(list(ARRAYS), p=_WEIGHTS / _WEIGHTS.sum())
        lines.append(f"v{len(lines)} = {filled(pick(templates(ARRAYS[kind])))}")
    return "\n    ".join(["def f(x, data):", *lines, f"return v{len(lines) - 1}"])


def function_of(source):
    # Fresh arrays, since JAX keeps its copy of one in the precision that first used it.
    names = {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in NAMES.items()}
    exec(compile(source, "<random program>", "exec"), names)
    return names["f"]


def random_boxes(rng, count, dtype):
    """Their ends, with a row for each variable; and for each box some points: any, its corners, and ties."""
    shape, ties = (SIZE, count), np.array([*_NUMBERS[:-2], 0, 0, 4, -2, 1000], dtype)
    exponent = 0.6 * np.log10(np.finfo(dtype).max)
    scale = np.where(
        rng.random(count) < 0.1, 10 ** rng.uniform(-exponent, exponent, count), rng.choice([1, 1, 30], count)
    )
    middle = np.where(rng.random(shape) < 0.5, rng.choice(ties, shape), scale * rng.normal(size=shape)).astype(dtype)
    # A box is wide, or a few roundings across, or a point. A tie may be inside it or at an end.
    kind = rng.integers(5, size=count)
    reach = np.where(kind < 3, scale * 10 ** rng.uniform(-4, 0.5, shape), (kind == 3) * 3 * np.spacing(abs(middle)))
    lo, hi = ((middle + side * reach * rng.integers(2, size=shape)).astype(dtype) for side in (-1, 1))
    lo, hi = (np.where(abs(end) < 1e-30, 0, end) for end in (lo, hi))
    inner = lo + rng.random(shape) * (hi.astype(float) - lo)
    points = [inner, lo, hi, np.where(rng.random(shape) < 0.5, lo, hi), np.where(abs(middle) < 1e-30, 0, middle)]
    points = np.clip(np.array(points).astype(dtype), lo, hi)
    return lo, hi, np.where(abs(points) < 1e-30, lo, points) + dtype(0)
