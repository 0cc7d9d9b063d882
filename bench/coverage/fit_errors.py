"""Many fits with their errors and profiles, beside loops of SciPy's curve_fit and iminuit's minos.

python -m bench.coverage.fit_errors [coverage] [errors] [profiles] [--fits 10000] [--peer-fits 300] [--float32]

The peers have analytic derivatives, and are timed on the first --peer-fits. A fit is solved if it is as good as the
parameters that made its data. Each side is shown at several efforts: compare the fastest rows that solve as many.
"""

import argparse
import time
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import infimum as im
from bench.support.common import print_machine, print_row
from bench.support.ordinary import SINE_BOX, damped_sine, signals

T, DEVIATION = np.linspace(0, 6, 24), 0.04
TRUTH, START = np.array([2, 2.5, 1, 0.4]), np.array([1, 4, 1, 0.2])
# The rates' ranges only meet, since otherwise the two terms could trade places.
BOX = np.array([0, 1, 0, 0]), np.array([10, 50, 10, 1])
PRECISION = {}
SINE_T = np.linspace(0, 4, 40)


def decays(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] * xp.exp(-p[3] * T)


def decays_jacobian(_, *p):
    fast, slow = np.exp(-p[1] * T), np.exp(-p[3] * T)
    return np.array([fast, -p[0] * T * fast, slow, -p[2] * T * slow])


def sine_jacobian(_, *p):
    fading, angle = np.exp(-p[1] * SINE_T), p[2] * SINE_T + p[3]
    sine, cosine = fading * np.sin(angle), p[0] * fading * np.cos(angle)
    return np.array([sine, -p[0] * SINE_T * sine, SINE_T * cosine, cosine])


DECAYS = im.sum_of_squares(lambda p, y: (decays(p) - y) / DEVIATION)
SINE = im.sum_of_squares(lambda p, y: damped_sine(p) - y)


def simulated(fits):
    ys = decays(TRUTH, np) + DEVIATION * np.random.default_rng(0).normal(size=(fits, len(T)))
    return ys, im.Problem(DECAYS, im.Box(*BOX), (im.PerRun(ys),), **PRECISION)


def descended(problem, max_evals=40):
    return im.study(problem, im.LevenbergMarquardt(True), key=0, max_evals=max_evals, x0=START, progress=False).x


def timed(call, repeats=3):
    """The result, the first call's seconds, and the median of the later ones'."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return result, times[0], float(np.median(times[1:]))


def coverage(options):
    problem = simulated(2000)[1]
    x = descended(problem)
    lower, upper = im.profile_intervals(problem, x, key=0)
    holds = {
        "profile": (lower <= TRUTH) & (upper >= TRUTH),
        "± 1.96 standard errors": np.abs(x - TRUTH) <= 1.96 * im.standard_errors(problem, x),
    }
    print_row(["95% interval, 2,000 fits", "fast amplitude", "fast rate", "slow amplitude", "slow rate"], header=True)
    for name, held in holds.items():
        print_row([name, *(f"{share:.1%}" for share in held.mean(axis=0))])


def curve_fits(model, jacobian, ys, starts):
    """Each data set's best parameters from the starts, and their errors. It is fastest without bounds."""

    def fit(y, start):
        try:
            p, matrix, info, *_ = optimize.curve_fit(
                lambda _, *p: model(p, np), y, y, start, check_finite=False, full_output=True, **keywords
            )
        except RuntimeError:
            return np.inf, start, start
        return info["fvec"] @ info["fvec"], p, np.sqrt(np.diag(matrix))

    keywords = {"jac": jacobian, "col_deriv": True, "maxfev": 30, "ftol": 1e-6, "xtol": 1e-6}
    with warnings.catch_warnings(action="ignore"):
        best = [min((fit(y, start) for start in starts), key=lambda found: found[0]) for y in ys]
    return tuple(np.array(column) for column in zip(*best, strict=True))[1:]


def compare(title, model, ys, truths, calls):
    def total(p):
        return np.sum((model(p.T[..., None], np) - ys[: len(p)]) ** 2, axis=1)

    print_row([title, "first call, s", "µs a fit", "solved", "errors' median gap from the first row"], header=True)
    first = None
    for name, call in calls.items():
        (x, errors), cold, warm = timed(call, 1 if "curve_fit" in name else 3)
        first = errors if first is None else first
        gap = float(np.nanmedian(np.abs(errors / first[: len(x)] - 1)))
        print_row([name, cold, 1e6 * warm / len(x), f"{np.mean(total(x) <= total(truths[: len(x)])):.2%}", gap])


def errors(options):
    def ours(problem, search):
        return lambda: (x := search(), im.standard_errors(problem, x))

    ys, problem = simulated(options.fits)
    calls = {f"{n} steps": ours(problem, lambda n=n: descended(problem, n)) for n in (40, 8)}
    calls["curve_fit"] = lambda: curve_fits(decays, decays_jacobian, ys[: options.peer_fits], [START])
    compare("Two exponentials, from one start", decays, ys, np.tile(TRUTH, (len(ys), 1)), calls)

    truths, waves = signals(np.random.default_rng(0), options.fits)
    sines = im.Problem(SINE, im.Box(*SINE_BOX), (im.PerRun(waves),), **PRECISION)
    calls = {
        f"the default, {n} evaluations": ours(sines, lambda n=n: im.study(sines, key=0, max_evals=n, progress=False).x)
        for n in (600, 400)
    }
    for count in (2, 3, 4, 6):
        starts = [[1.5, 0.5, frequency, 0] for frequency in np.linspace(1, 20, 2 * count + 1)[1::2]]
        calls[f"curve_fit, {count} frequencies"] = lambda starts=starts: curve_fits(
            damped_sine, sine_jacobian, waves[: options.peer_fits], starts
        )
    compare("A damped sine, from no start", damped_sine, waves, truths, calls)


def chi_square(p, y):
    r = (p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T) - y) / DEVIATION
    return (r * r).sum()


def chi_square_gradient(p, y):
    fast, slow = np.exp(-p[1] * T), np.exp(-p[3] * T)
    r = (p[0] * fast + p[2] * slow - y) * (2 / DEVIATION**2)
    fast, slow = fast * r, slow * r
    return np.array([fast.sum(), -p[0] * (T * fast).sum(), slow.sum(), -p[2] * (T * slow).sum()])


def minos(cost, gradient, ys, xs):
    """The ends from each best fit, with NaN for those that it calls invalid."""
    from iminuit import Minuit

    def ends(y, x):
        peer = Minuit(lambda p: cost(p, y), x, grad=lambda p: gradient(p, y))
        peer.limits, peer.strategy = list(zip(*BOX, strict=True)), 0
        if not peer.migrad().valid:
            return np.full((2, 4), np.nan)
        found = peer.minos(cl=0.95).merrors.values()
        sides = [[e.lower if e.lower_valid else np.nan, e.upper if e.upper_valid else np.nan] for e in found]
        return np.array(peer.values) + np.transpose(sides)

    return np.stack([ends(y, x) for y, x in zip(ys, xs, strict=False)], axis=1)


def profiles(options):
    import numba

    ys, problem = simulated(options.fits)
    x, some = descended(problem), ys[: options.peer_fits]
    compiled = numba.njit(chi_square, fastmath=True), numba.njit(chi_square_gradient, fastmath=True)
    calls = {
        "profile_intervals": lambda: im.profile_intervals(problem, x, key=0, absolute_sigma=True),
        "the same with starts=0": lambda: im.profile_intervals(problem, x, key=0, absolute_sigma=True, starts=0),
        "minos, NumPy": lambda: minos(chi_square, chi_square_gradient, some, x),
        "minos, Numba": lambda: minos(*compiled, some, x),
    }
    header = ["Profiles of two exponentials", "first call, s", "µs a fit", "ends found", "within 1% of the first row's"]
    print_row(header, header=True)
    first = None
    for name, call in calls.items():
        ends, cold, warm = timed(call, 1 if "minos" in name else 3)
        ends = np.array(ends)
        first = ends if first is None else first
        own = first[:, : ends.shape[1]]
        shares = np.isfinite(ends), np.abs(ends - own) <= 0.01 * (own[1] - own[0])
        print_row([name, cold, 1e6 * warm / ends.shape[1], *(f"{share.mean():.2%}" for share in shares)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, errors, profiles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--peer-fits", type=int, default=300)
    parser.add_argument("--float32", action="store_true", help="fit in 32 bits, and not in 64")
    options = parser.parse_args()
    PRECISION.update({"dtype": np.float32} if options.float32 else {})
    print_machine()
    for part in options.parts:
        parts[part](options)
