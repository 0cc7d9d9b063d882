"""Textbook algorithms, each written twice: from the manual, and in plain NumPy.

A NumPy version is given its evaluated start, and ``ask``, which pulls points into the domain and returns them with
their values. After each step it yields the point where it stands.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im


class Comma(im.Method):
    """The (3, 8) strategy, with a self-adapted step size for each parent."""

    block: int = 8

    def start(self, problem, trial):
        return jnp.tile(trial.point, (3, 1)), jnp.ones(3), jnp.ones(8)

    def propose(self, problem, run, random):
        parents, sizes, _ = run.memory
        chosen = random.integer(3, 8)
        own = sizes[chosen] * jnp.exp(0.4 * random.normal(8))
        return (parents, sizes, own), parents[chosen] + own[:, None] * random.normal((8, len(run.best)))

    def update(self, problem, run, trial):
        kept, own = jnp.argsort(trial.value)[:3], run.memory[2]
        return run.replace(memory=(trial.point[kept], own[kept], own))

    def iterate(self, run):
        return run.memory[0][0]


def comma(x, fx, ask, rng):
    parents, sizes = np.tile(x, (3, 1)), np.ones(3)
    while True:
        chosen = rng.integers(3, size=8)
        own = sizes[chosen] * np.exp(0.4 * rng.normal(size=8))
        points, values = ask(parents[chosen] + own[:, None] * rng.normal(size=(8, len(x))))
        kept = np.argsort(values, kind="stable")[:3]
        parents, sizes = points[kept], own[kept]
        yield parents[0]


class Recombining(im.Method):
    """The (3/3, 10) strategy. Its step size starts as the integer 1."""

    block: int = 10

    def start(self, problem, trial):
        return {"mean": trial.point, "size": 1, "own": jnp.zeros(10)}

    def propose(self, problem, run, random):
        own = run.memory["size"] * jnp.exp(0.3 * random.normal(10))
        return run.memory | {"own": own}, run.memory["mean"] + own[:, None] * random.normal((10, len(run.best)))

    def update(self, problem, run, trial):
        kept = jnp.argsort(trial.value)[:3]
        new = {"mean": trial.point[kept].mean(axis=0), "size": run.memory["own"][kept].mean()}
        return run.replace(memory=run.memory | new)

    def iterate(self, run):
        return run.memory["mean"]


def recombining(x, fx, ask, rng):
    size = 1
    while True:
        own = size * np.exp(0.3 * rng.normal(size=10))
        points, values = ask(x + own[:, None] * rng.normal(size=(10, len(x))))
        kept = np.argsort(values, kind="stable")[:3]
        x, size = points[kept].mean(axis=0), own[kept].mean()
        yield x


class OneInFive(im.Method):
    def start(self, problem, trial):
        return 1

    def propose(self, problem, run, random):
        return run.memory, run.best + run.memory * random.normal(len(run.best))

    def update(self, problem, run, trial):
        return run.replace(memory=run.memory * jnp.where(trial.value < run.fun, 1.5, 1.5**-0.25))


def one_in_five(x, fx, ask, rng):
    size = 1
    while True:
        point, value = ask(x + size * rng.normal(size=len(x)))
        size *= 1.5 if value < fx else 1.5**-0.25
        x, fx = (point, value) if value < fx else (x, fx)
        yield x


class Annealing(im.Method):
    """It keeps its current point in ``run.best``, worse or not."""

    def propose(self, problem, run, random):
        return random.exponential(), run.best + random.normal(len(run.best))

    def start(self, problem, trial):
        return 0

    def update(self, problem, run, trial):
        moves = trial.value < run.fun + 300 / run.nfev * run.memory
        return run.replace(best=jnp.where(moves, trial.point, run.best), fun=jnp.where(moves, trial.value, run.fun))


def annealing(x, fx, ask, rng):
    for count in itertools.count(1):
        point, value = ask(x + rng.normal(size=len(x)))
        x, fx = (point, value) if value < fx + 300 / count * rng.exponential() else (x, fx)
        yield x


class Swarm(im.Method):
    """Six particles leave the start, with random velocities."""

    block: int = 6

    def start(self, problem, trial):
        places = jnp.tile(trial.point, (6, 1))
        return places, 0 * places, places, jnp.full(6, trial.value)

    def propose(self, problem, run, random):
        places, speeds, bests, values = run.memory
        own, social = 1.5 * random.uniform((2, *places.shape))
        speeds = jnp.where(run.nit == 0, 2 * random.normal(places.shape), 0.7 * speeds)
        speeds += own * (bests - places) + social * (run.best - places)
        return (places, speeds, bests, values), places + speeds

    def update(self, problem, run, trial):
        _, speeds, bests, values = run.memory
        bests = jnp.where((trial.value < values)[:, None], trial.point, bests)
        return run.replace(memory=(trial.point, speeds, bests, jnp.minimum(values, trial.value)), nit=run.nit + 1)


def swarm(x, fx, ask, rng):
    places = bests = np.tile(x, (6, 1))
    speeds, values = 2 * rng.normal(size=places.shape), np.full(6, fx)
    while True:
        own, social = 1.5 * rng.random((2, *places.shape))
        speeds = speeds + own * (bests - places) + social * (x - places)
        places, found = ask(places + speeds)
        x, fx = (places[found.argmin()], found.min()) if found.min() < fx else (x, fx)
        bests, values = np.where((found < values)[:, None], places, bests), np.minimum(found, values)
        speeds = 0.7 * speeds
        yield x


class NelderMead(im.Method):
    """One point a step. ``phase`` is 0 to fill row ``row``, 1 to reflect, 2 to expand and 3 to contract."""

    def start(self, problem, trial):
        dim = len(trial.point)
        points = trial.point + 2 * jnp.eye(dim + 1, dim, -1)
        return {"points": points, "values": jnp.full(dim + 1, trial.value), "phase": 0, "row": 1, "kept": trial}

    def propose(self, problem, run, random):
        m = run.memory
        centre = m["points"][:-1].mean(axis=0)
        moved = centre + jnp.array([0, 1, 2, -0.5])[m["phase"]] * (centre - m["points"][-1])
        return m, jnp.where(m["phase"] == 0, m["points"][m["row"]], moved)

    def update(self, problem, run, trial):
        m, last = run.memory, len(run.best)

        def put(row, new):
            return m | {"points": m["points"].at[row].set(new.point), "values": m["values"].at[row].set(new.value)}

        def ordered(m):
            order = jnp.argsort(m["values"])
            return m | {"points": m["points"][order], "values": m["values"][order], "phase": 1}

        def choose(condition, yes, no):
            return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)

        filled = choose(m["row"] == last, ordered(put(last, trial)), put(m["row"], trial) | {"row": m["row"] + 1})
        reflected = choose(trial.value < m["values"][-2], ordered(put(last, trial)), m | {"phase": 3})
        reflected = choose(trial.value < m["values"][0], m | {"phase": 2, "kept": trial}, reflected)
        expanded = ordered(put(last, choose(trial.value < m["kept"].value, trial, m["kept"])))
        shrunk = m | {"points": (m["points"] + m["points"][0]) / 2, "phase": 0, "row": 1}
        contracted = choose(trial.value < m["values"][-1], ordered(put(last, trial)), shrunk)
        runs = [run.replace(memory=memory) for memory in (filled, reflected, expanded, contracted)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[m["phase"]], *runs)  # It sets neither best nor fun.


def nelder_mead(x, fx, ask, rng):
    def tried(point):
        nonlocal x, fx
        point, value = ask(point)
        x, fx = (point, value) if value < fx else (x, fx)
        yield x
        return point, value

    points, values, is_stale = x + 2 * np.eye(len(x) + 1, len(x), -1), np.full(len(x) + 1, fx), True
    while True:
        for row in range(1, len(points)) if is_stale else ():
            points[row], values[row] = yield from tried(points[row])
        order = np.argsort(values, kind="stable")
        points, values, is_stale = points[order], values[order], False
        centre = points[:-1].mean(axis=0)
        new = yield from tried(2 * centre - points[-1])
        if new[1] < values[0]:
            further = yield from tried(3 * centre - 2 * points[-1])
            new = further if further[1] < new[1] else new
        elif new[1] >= values[-2]:
            new = yield from tried((centre + points[-1]) / 2)
            is_stale = new[1] >= values[-1]
        if is_stale:
            points = (points + points[0]) / 2
        else:
            points[-1], values[-1] = new


class Spsa(im.Method):
    gain: float = 0.02
    width: float = 1.0
    block: int = 2

    def start(self, problem, trial):
        return trial.point, trial.point

    def propose(self, problem, run, random):
        x, signs = run.memory[0], 2 * random.integer(2, len(run.best)) - 1
        return (x, signs), jnp.stack([x + self.width * signs, x - self.width * signs])

    def update(self, problem, run, trial):
        x, signs = run.memory
        return run.replace(memory=(x - self.gain * (trial.value[0] - trial.value[1]) / (2 * self.width) * signs, signs))

    def iterate(self, run):
        return run.memory[0]


def spsa(x, fx, ask, rng):
    while True:
        signs = rng.choice([-1, 1], len(x))
        up, down = ask(np.stack([x + signs, x - signs]))[1]
        x = x - 0.02 * (up - down) / 2 * signs
        yield x


class Langevin(im.Method):
    """A stochastic gradient: each step is downhill plus noise."""

    uses_gradient = True

    def start(self, problem, trial):
        return trial.point - 0.02 * trial.gradient

    def propose(self, problem, run, random):
        return run.memory, run.memory + 0.3 * random.normal(len(run.best))

    def update(self, problem, run, trial):
        return run.replace(memory=self.start(problem, trial))

    def iterate(self, run):
        return run.memory


def langevin(x, fx, ask, rng):
    x = x - 0.02 * slope(x)
    while True:
        point = ask(x + 0.3 * rng.normal(size=len(x)))[0]
        x = point - 0.02 * slope(point)
        yield x


class UnitSteps(im.Method):
    """A search on integers: one variable goes up or down by 1, and ties are accepted."""

    def propose(self, problem, run, random):
        return (), run.best.at[random.integer(len(run.best))].add(2 * random.integer(2) - 1)

    def update(self, problem, run, trial):
        return run.replace(best=jnp.where(trial.value <= run.fun, trial.point, run.best))


def unit_steps(x, fx, ask, rng):
    while True:
        point, value = ask(x + np.eye(len(x))[rng.integers(len(x))] * rng.choice([-1, 1]))
        x, fx = (point, value) if value <= fx else (x, fx)
        yield x


class CrossEntropy(im.Method):
    block: int = 12

    def start(self, problem, trial):
        return trial.point, jnp.full_like(trial.point, 3)

    def propose(self, problem, run, random):
        mean, spread = run.memory
        return run.memory, mean + spread * random.normal((12, len(mean)))

    def update(self, problem, run, trial):
        elite = trial.point[jnp.argsort(trial.value)[:4]]
        return run.replace(memory=(elite.mean(axis=0), 0.7 * run.memory[1] + 0.3 * elite.std(axis=0)))

    def iterate(self, run):
        return run.memory[0]


def cross_entropy(x, fx, ask, rng):
    spread = np.full(len(x), 3.0)
    while True:
        points, values = ask(x + spread * rng.normal(size=(12, len(x))))
        elite = points[np.argsort(values, kind="stable")[:4]]
        x, spread = elite.mean(axis=0), 0.7 * spread + 0.3 * elite.std(axis=0)
        yield x


GALLERY = {
    "comma": (Comma(), comma),
    "recombining": (Recombining(), recombining),
    "one in five": (OneInFive(), one_in_five),
    "annealing": (Annealing(), annealing),
    "swarm": (Swarm(), swarm),
    "Nelder-Mead": (NelderMead(), nelder_mead),
    "SPSA": (Spsa(), spsa),
    "Langevin": (Langevin(), langevin),
    "unit steps": (UnitSteps(), unit_steps),
    "cross-entropy": (CrossEntropy(), cross_entropy),
}
WEIGHTS, CENTRE = np.array([1.0, 2, 3, 4]), np.array([0.25, -1.25, 2.375, 0.5])


def bowl(x):
    return (WEIGHTS * (x - CENTRE) ** 2).sum(axis=-1)


def slope(x):
    return 2 * WEIGHTS * (x - CENTRE)


def in_numpy(algorithm, starts, lower, upper, is_integer, budget):
    """For each start, the value where the algorithm last stood within the budget, and the least that it saw."""
    rng = np.random.default_rng(0)

    def inside(points):
        return np.clip(np.round(points) if is_integer else points, lower, upper)

    def one(x):
        seen = [bowl(x)]

        def ask(points):
            seen.extend(np.ravel(values := bowl(inside(points))))
            return inside(points), values

        for standing in algorithm(x, seen[0], ask, rng):
            if len(seen) > budget:
                return bowl(inside(x)), min(seen[:budget])
            x = standing

    return np.array([one(start) for start in starts]).T
