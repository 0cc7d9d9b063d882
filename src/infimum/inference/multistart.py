"""How many local minima are there? (Zielinski 1981; Zhigljavsky and Zilinskas, section 2.6.2)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from infimum.base import checks
from infimum.base.pytree import Node
from infimum.inference._numerics import kernel
from infimum.search.display import Table


class MinimaPosterior(Table, Node):
    """The posterior of the number of local minima; ``probabilities[..., j - 1]`` is that of j.

    ``mode`` is the Bayes estimate (2.100), ``all_found`` the probability that none is unseen,
    and ``unseen_share`` the expected share of the domain that leads to an unseen one.
    """

    probabilities: Any
    mode: Any
    mean: Any
    all_found: Any
    unseen_share: Any

    def accepts_all_found(self, miss_cost: Any = 1.0, effort_cost: Any = 1.0) -> Any:
        """The Bayes test: whether stopping risks no more than going on.

        ``miss_cost`` is the loss from stopping with a minimum unseen, and ``effort_cost`` that
        from going on when none is.
        """
        return miss_cost * (1 - self.all_found) <= effort_cost * self.all_found


@kernel()
def _posterior(starts: Array, found: Array, prior: Array) -> MinimaPosterior:
    j, n, w = jnp.arange(1, prior.shape[-1] + 1), starts[..., None], found[..., None]
    # Gamma(j) / Gamma(n + j) as a running product, which keeps its digits for large n.
    log_ratio = -jnp.cumsum(jnp.where(j > 1, jnp.log1p(n / jnp.maximum(j - 1, 1)), 0), axis=-1)
    log_q = gammaln(j + 1.0) - gammaln(jnp.maximum(j - w, 0) + 1) + log_ratio
    p = jax.nn.softmax(jnp.where(j >= w, log_q + jnp.log(prior), -jnp.inf), axis=-1)
    return MinimaPosterior(
        probabilities=p,
        mode=jnp.argmax(p, axis=-1) + 1,
        mean=jnp.sum(p * j, axis=-1),
        all_found=jnp.sum(jnp.where(j == w, p, 0), axis=-1),
        unseen_share=jnp.sum(p * (j - w) / (n + j), axis=-1),
    )


def minima_posterior(starts: Any, found: Any, prior: Any = 1000) -> MinimaPosterior:
    """The posterior after ``starts`` uniform starts led to ``found`` distinct minima.

    It is proportional to prior_j C(j, found) Gamma(j) / Gamma(starts + j), with basin sizes
    uniform on the simplex (2.99). ``prior`` lists the weights of 1, 2, ... minima; an integer
    L means uniform on 1..L.

    >>> posterior = im.inference.minima_posterior(30, 7)
    >>> int(posterior.mode), round(float(posterior.unseen_share), 4)
    (8, 0.0644)
    """
    prior = [1.0] * checks.size("prior", prior) if jnp.ndim(jnp.asarray(prior)) == 0 else prior
    checks.nonnegative("prior", prior)
    checks.require("found", found, lambda v: (v >= 0) & (v <= len(prior)), f"from 0 to the prior's {len(prior)}")
    if not checks.is_traced(starts, found):
        checks.require("starts - found", jnp.asarray(starts) - jnp.asarray(found), lambda v: v >= 0, "at least 0")
    return _posterior(starts, found, prior)


def expected_unseen_share(starts: Array, found: Array) -> Array:
    """``unseen_share`` under a flat prior on all positive numbers: w (w + 1) / (n (n - 1))."""
    return jnp.where(starts >= found + 2, found * (found + 1.0) / jnp.maximum(starts * (starts - 1.0), 1), 1)
