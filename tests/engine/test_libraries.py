"""What used to hang or crash a process: LAPACK and FFTs under a study's threads, and a lack of memory maps."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import finish, start_python

from infimum.base.machine import free_memory_maps
from infimum.engine import jaxprs
from infimum.engine.lapack import one_matrix_at_a_time

STUDY = """
import jax, jax.numpy as jnp, numpy as np, infimum as im

t = np.linspace(0, 1, 20)
y = np.sin(6 * t)

def likelihood(p):
    factor = jnp.linalg.cholesky(p[0] * jnp.exp(-((t - t[:, None]) / p[1]) ** 2) + p[2] * jnp.eye(20))
    return jnp.sum(jax.scipy.linalg.solve_triangular(factor, y, lower=True) ** 2) / 2 + jnp.log(jnp.diag(factor)).sum()

def spectrum(p):
    image = jnp.cos(p[0] * np.arange(4096).reshape(64, 64)) * p[1]
    return jnp.abs(jnp.fft.fft2(image)).mean() + jnp.abs(jnp.fft.ifft2(image + p[2])).mean()

class Shaped(im.Method):
    def propose(self, problem, run, random):
        noise = random.normal(400).reshape(20, 20)
        return (), run.best + 0.1 * jnp.linalg.eigh(noise + noise.T)[1][:3, 0]

box = im.Box([0.1, 0.05, 0.01], [3, 1, 1])
for fun, method, evals in [(likelihood, im.SolisWets(), 300), (spectrum, im.SolisWets(), 20), (jnp.sum, Shaped(), 30)]:
    done = im.study(im.Problem(fun, box), method, key=0, runs=1000, max_evals=evals, threads=8, tile=125)
    np.testing.assert_allclose(done.fun[:5], [fun(x) for x in done.x[:5]], rtol=1e-3, atol=1e-3)
"""
MAPS = """
import mmap, infimum as im
from infimum.base.machine import free_memory_maps

def solve(dim):
    assert im.study(im.problems.sphere(dim), im.SolisWets(), key=0, runs=4, max_evals=50, tile=4).success.all()

solve(2)
before = free_memory_maps()
solve(3)
each, held = before - free_memory_maps(), []
while (surplus := free_memory_maps() - 1000 - each) > 0:  # Neighbours of one kind would merge.
    held += [mmap.mmap(-1, 4096, prot=mmap.PROT_READ | mmap.PROT_WRITE * (i % 2)) for i in range(surplus)]
for dim in range(4, 8 + 1000 // each):
    solve(dim)
"""


@pytest.mark.thorough
def test_a_study_that_calls_lapack_or_an_fft_ends():
    finish(start_python("-c", STUDY))


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux" or free_memory_maps() > 2**21, reason="Memory maps do not run out here.")
def test_more_shapes_are_studied_than_the_memory_maps_hold():
    finish(start_python("-c", MAPS))


def test_no_batch_reaches_lapack_and_the_results_are_numpys():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 4, 4)).astype(np.float32)

    def compute():
        solved = jax.lax.fori_loop(0, 2, lambda _, b: jnp.linalg.solve(matrices, b), jnp.ones((2, 3, 4, 1)))
        return solved, jnp.linalg.svd(matrices, compute_uv=False), jnp.abs(jnp.linalg.qr(matrices)[1])

    traced = jax.make_jaxpr(lambda: one_matrix_at_a_time(compute))()
    calls = [eqn for eqn in jaxprs.equations(traced) if eqn.primitive.name in jaxprs.LAPACK]
    assert len(calls) > 3 and all(eqn.invars[0].aval.shape == (4, 4) for eqn in calls)
    twice = np.linalg.solve(matrices, np.linalg.solve(matrices, np.ones((2, 3, 4, 1))))
    expected = twice, np.linalg.svd(matrices, compute_uv=False), np.abs(np.linalg.qr(matrices)[1])
    for found, wanted in zip(jax.jit(lambda: one_matrix_at_a_time(compute))(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-5)


ARCTAN = """
import jax.numpy as jnp, numpy as np, infimum as im
problem = im.Problem(lambda x: jnp.sum(jnp.arctan(1 / x)), im.Box([0.5, 0.5], 2))
done = im.study(problem, im.PureRandomSearch(), key=0, runs=500, max_evals=5)
np.testing.assert_allclose(done.fun, np.arctan(1 / done.x).sum(1), 1e-5)
proof = im.prove_minimum(problem, key=0, tol=1e-4, max_evals=0, max_boxes=9999)
assert proof.success and proof.lower <= 2 * np.arctan(0.5) <= proof.upper + 1e-6
"""


@pytest.mark.thorough
def test_arctan_is_right_with_the_usual_compiler():
    finish(start_python("-c", ARCTAN))
