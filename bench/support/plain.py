"""Searches as a user would write them in plain JAX. Each function returns a call that gives its evaluations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def plain_hit_and_run(dim: int, runs: int, steps: int) -> Callable[[], float]:
    """Improving Hit-and-Run on a sphere in [-10, 10]**dim from (10, 0, ..., 0), as ``jit(vmap(loop))``."""

    def one_run(key: jax.Array) -> jax.Array:
        def step(i: int, state: Any) -> Any:
            x, value = state
            direction_key, position_key = jax.random.split(jax.random.fold_in(key, i))
            direction = jax.random.normal(direction_key, (dim,))
            a, b = (-10 - x) / direction, (10 - x) / direction
            low, high = jnp.max(jnp.minimum(a, b)), jnp.min(jnp.maximum(a, b))
            trial = jnp.clip(x + (low + (high - low) * jax.random.uniform(position_key)) * direction, -10, 10)
            found = jnp.sum(trial * trial)
            return jnp.where(found < value, trial, x), jnp.minimum(found, value)

        x = jnp.zeros(dim).at[0].set(10.0)
        return jax.lax.fori_loop(0, steps, step, (x, jnp.sum(x * x)))[1]

    batch, keys = jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), runs)
    return lambda: batch(keys).block_until_ready().size * steps


def plain_swarms(fun: Callable[..., Any], runs: int, size: int, dim: int, steps: int) -> Callable[[], float]:
    """Particle swarms in [-5, 5]**dim."""

    def one_run(key: jax.Array) -> jax.Array:
        def step(i: int, state: Any) -> Any:
            x, velocity, own, values = state
            near, far = jax.random.uniform(jax.random.fold_in(key, i), (2, size, dim))
            velocity = 0.7 * velocity + 1.5 * near * (own - x) + 1.5 * far * (own[jnp.argmin(values)] - x)
            x = jnp.clip(x + velocity, -5, 5)
            found = jax.vmap(fun)(x)
            return x, velocity, jnp.where((found < values)[:, None], x, own), jnp.minimum(found, values)

        x = jax.random.uniform(key, (size, dim), minval=-5, maxval=5)
        return jnp.min(jax.lax.fori_loop(1, steps, step, (x, jnp.zeros_like(x), x, jax.vmap(fun)(x)))[3])

    batch, keys = jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), runs)
    return lambda: batch(keys).block_until_ready().size * size * steps


def plain_random_search(fun: Callable[..., Any], lower: Any, upper: Any, runs: int, steps: int) -> Callable[[], float]:
    """Pure random search in a box, with one draw a step for all runs together."""

    @jax.jit
    def batch(key: jax.Array) -> jax.Array:
        def step(best: jax.Array, key: jax.Array) -> Any:
            points = jax.random.uniform(key, (runs, len(lower)), minval=lower, maxval=upper)
            return jnp.minimum(best, jax.vmap(fun)(points)), None

        return jax.lax.scan(step, jnp.full(runs, jnp.inf), jax.random.split(key, steps), unroll=4)[0]

    return lambda: batch(jax.random.key(0)).block_until_ready().size * steps
