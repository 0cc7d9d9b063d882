"""Equinox, Diffrax and Optax. The manual's page on them runs as a test too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from support import study

import infimum as im


def test_a_module_serves_as_args_in_a_study():
    network = eqx.nn.MLP(2, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    problem = im.Problem(lambda x, network: network(x), im.Box([-1, -1], [1, 1]), (network,))
    done = study(problem, im.SolisWets(), runs=8, max_evals=300, tile=8)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), -1).reshape(-1, 2)
    np.testing.assert_allclose(done.fun, jax.vmap(network)(done.x), atol=1e-5)
    assert done.fun.min() <= jax.vmap(network)(grid).min() + 1e-5
