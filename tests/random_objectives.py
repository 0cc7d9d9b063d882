"""Pieces from a wide spread of JAX, of which tests compose objectives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MATRIX = np.random.default_rng(0).normal(size=(4, 4)).astype(np.float32)


def place(v):
    return jnp.argmax(v)


def with_ref(v):
    ref = jax.new_ref(v)
    lax.cond(v[0] > v[1], lambda: ref.__setitem__(2, 10.0), lambda: None)
    return ref[...]


def with_key(impl):
    return lambda v: v + jax.random.uniform(jax.random.key(place(v), impl=impl), (4,))


def with_callback(v):
    return jax.pure_callback(np.cumsum, jax.ShapeDtypeStruct((4,), v.dtype), v, vmap_method="sequential")


def halved(v):
    return lax.while_loop(lambda v: v @ v > 1, lambda v: v / 2, v)


def definite(v):
    return jnp.outer(v, v) + jnp.eye(4)


# Each takes four numbers to four.
PARTS = [
    lambda v: lax.cond(v[0] > v[3], jnp.sin, lambda v: v[::-1], v),
    lambda v: lax.switch(place(v), [jnp.cos, jnp.tanh, jnp.negative], v),
    lambda v: lax.while_loop(lambda c: c[0] < place(v), lambda c: (c[0] + 1, c[1] * 0.7 + 0.1), (0, v))[1],
    lambda v: lax.fori_loop(0, 3, lambda i, v: v.at[i].add(v[i + 1]), v),
    lambda v: lax.scan(lambda total, a: (total * 0.5 + a, total - a), v[0], v, reverse=True)[1],
    lambda v: v[jnp.argsort(v)] + lax.cummax(v),
    lambda v: v.at[place(v)].set(0.25).at[jnp.array([0, 0])].add(v[:2]),
    lambda v: lax.dynamic_update_slice(v, lax.dynamic_slice(v, [place(v)], [2]), [1]),
    lambda v: jnp.linalg.solve(definite(v), MATRIX[0]) + jnp.linalg.cholesky(definite(v))[3],
    lambda v: jnp.einsum("ij,j,k->i", MATRIX, v, v) / 4 + jnp.linalg.eigvalsh(definite(v)) / 9,
    lambda v: jnp.fft.fft(v).real / 2 + jnp.convolve(v, v[:2], "same"),
    lambda v: jax.grad(lambda v: jnp.sum(jax.checkpoint(jax.nn.softplus)(MATRIX @ v)))(v),
    lambda v: jnp.pad(v, 1, "edge").reshape(2, 3).T.ravel()[1:5] * jax.nn.softmax(v) + jnp.median(v),
    lambda v: jax.vmap(lambda a: lax.cond(a > 0, jnp.exp, jnp.abs, a / 9))(v) + lax.top_k(v, 2)[0][1],
    with_key("threefry2x32"),
    lambda v: jax.vmap(halved)(jnp.outer(v, MATRIX[2]) * 9).sum(axis=1),
]
ASIDE = [with_ref, with_callback, with_key("rbg"), with_key("unsafe_rbg")]
