"""An interval for a problem that 32 bits have changed comes with a warning."""

import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im


@pytest.mark.thorough
def test_timestamps_in_float32_warn():
    problem = im.Problem(lambda x, t: (x[0] - jnp.mean(t - t[0])) ** 2, im.Box([0], [99]), (1.7e9 + np.arange(40),))
    with pytest.warns(UserWarning, match="x64"):
        im.minimum_interval(problem, key=0, tol=1e-3, challenge=False)
