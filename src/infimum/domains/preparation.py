"""Turns linear constraints into a round, full-dimensional polytope, on the host in float64."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import linprog

from infimum.domains.linear import Constraints, unit_rows

# A width below this, in units of the variables' own ranges, is an equality blurred by rounding.
_FLAT = 1e-9
# A set narrower than this share of its distance from 0 is moved there; one under the next share is flat.
_FAR, _ROUNDING = 1e-4, 1e-14
_INFEASIBLE, _UNBOUNDED = 2, 3
_EMPTY = "The polytope is empty: no x meets all its constraints. Check the signs in A x <= b, and the equalities."


class Prepared(NamedTuple):
    """The set origin + basis z with facets z <= 1. It holds the unit ball, and ``inverse`` recovers z."""

    origin: Any
    basis: Any
    inverse: Any
    facets: Any
    noise: Any
    widths: Any


def prepare(given: Constraints) -> Prepared:
    """Eliminate equalities, stated or hidden; round what is left; drop redundant rows."""
    ranges = _ranges(given)
    far = _far_point(given, *ranges)
    if far.any():
        given = given.substituted(far, 1)
        ranges = _ranges(given)
    ready = _prepare_near_origin(given, *ranges, far)
    return ready._replace(origin=ready.origin + far)


def _far_point(given: Constraints, origin: Any, widths: Any) -> Any:
    """A point of the set, in the coordinates that it keeps far from 0 for its size; 0 in the others.

    The limits of such a set say nothing of its size, which every tolerance here is a share of.
    """
    far = np.where(widths < _FAR * np.abs(origin), origin, 0)
    if not far.any():
        return far
    with contextlib.suppress(ValueError):
        # What is left of a limit after the shift may be only its rounding.
        if np.any((_ranges(given.substituted(far, 1))[1] > _ROUNDING * np.abs(far)) & (far != 0)):
            return far
    return 0 * far


def _prepare_near_origin(given: Constraints, origin: Any, widths: Any, far: Any) -> Prepared:
    widths = np.where(widths > _ROUNDING * np.abs(far), widths, 0)
    scale = np.where(widths > 0, widths, 1)
    rows, limits = given.inequalities()
    free = np.eye(len(origin))[:, widths > 0]
    equalities, targets = unit_rows(given.A_eq * widths, given.b_eq - given.A_eq @ origin)
    shift, span = _solutions(equalities @ free, targets)
    origin, span = origin + widths * (free @ shift), free @ span
    sizes = np.linalg.norm(rows * widths, axis=1)

    while True:
        facets, slack = (rows * widths) @ span, limits - rows @ origin
        # A row is of no use if it is constant here, or beyond the reach of the variables' ranges.
        is_live = (np.linalg.norm(facets, axis=1) > 1e-12 * sizes) & (slack <= 2 * np.abs(rows) @ widths)
        rows, limits, sizes = rows[is_live], limits[is_live], sizes[is_live]
        facets, slack = unit_rows(facets[is_live], slack[is_live])
        if not span.shape[1]:
            return Prepared(
                origin=origin, basis=span, inverse=span.T, facets=np.zeros((0, 0)), noise=np.zeros(0), widths=widths
            )
        centre, is_tight = _deepest_point(facets, slack)
        origin = origin + widths * (span @ centre)
        if not is_tight.any():
            break
        shift, within = _solutions(facets[is_tight], (slack - facets @ centre)[is_tight])
        origin, span = origin + widths * (span @ shift), span @ within

    centre, root = _inscribed_ellipsoid(facets, slack - facets @ centre)
    origin, basis = origin + widths * (span @ centre), widths[:, None] * (span @ root)
    slack = limits - rows @ origin
    facets = rows @ basis / slack[:, None]
    kept = _irredundant(facets)
    noise = 4 + np.abs(rows) @ (np.abs(origin + far) + 2 * widths) / slack
    return Prepared(
        origin=origin,
        basis=basis,
        inverse=np.linalg.solve(root, span.T / scale),
        facets=facets[kept],
        noise=noise[kept],
        widths=widths,
    )


def _solve(cost: Any, *constraints: Any, bounds: Any = (None, None)) -> Any:
    # HiGHS' presolve can take an unbounded program for an empty one, so failures are tried without it.
    for presolve, tolerance in ((True, 1e-10), (False, 1e-9)):
        options = {"presolve": presolve, "primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": 1e-9}
        solved = linprog(cost, *constraints, bounds=bounds, options=options)
        if solved.status == 0:
            break
    if solved.status not in (0, _INFEASIBLE, _UNBOUNDED):
        raise ValueError(f"The polytope is too ill-scaled to prepare; give its variables like units. {solved.message}")
    return solved


def _guess_units(given: Constraints, doubted: Any) -> Any:
    """A small typical size for each variable, so that the solver's absolute tolerances mean something.

    A hint far below 1 is often a rounded zero, so it counts only for lack of another or if ``doubted``.
    """
    rows, limits = np.abs(np.vstack([given.A, given.A_eq])), np.abs(np.concatenate([given.b, given.b_eq]))
    units = np.zeros(len(given.lower))
    for _ in range(3):  # A row with limit 0 takes its size from the variables already sized.
        with np.errstate(divide="ignore", invalid="ignore"):
            hints = np.vstack([limits[:, None] / rows, given.upper - given.lower])
        for j in np.flatnonzero(units == 0):
            usable = hints[(hints[:, j] > 0) & (hints[:, j] < np.inf), j]
            plausible = usable[(usable > 1e-11) & (usable < 1e11) & ~doubted[j]]
            units[j] = min(plausible if len(plausible) else usable, default=0)
        limits = np.max(rows * units, axis=1, initial=0)
    return np.where(units > 0, units, 1)


def _ranges(given: Constraints) -> tuple[Any, Any]:
    """A feasible point and the range of each variable, which is 0 if the variable is pinned."""
    units = _guess_units(given, np.zeros(len(given.lower), bool))
    found = _ranges_in(units, given)
    finer = _guess_units(given, found[1] == 0)
    with contextlib.suppress(ValueError):  # What seems pinned may only be measured in tiny units.
        return _ranges_in(finer, given) if np.any(finer < 1e-6 * units) else found
    return found


def _ranges_in(units: Any, given: Constraints) -> tuple[Any, Any]:
    origin = np.clip(0, given.lower, given.upper)
    scaled = given.substituted(origin, units)
    bounds, points = np.stack([scaled.lower, scaled.upper], axis=1), []
    least, most = np.full(len(origin), np.inf), np.full(len(origin), -np.inf)
    for j, cost in enumerate(np.eye(len(origin))):
        for sign, side in ((1, "below"), (-1, "above")):
            if least[j] <= scaled.lower[j] if sign > 0 else most[j] >= scaled.upper[j]:
                continue
            solved = _solve(sign * cost, *scaled[:4], bounds=bounds)
            if solved.status == _INFEASIBLE:
                raise ValueError(_EMPTY)
            if solved.status == _UNBOUNDED:
                raise ValueError(f"The polytope is unbounded: nothing limits x[{j}] from {side}. Give it a bound.")
            points.append(solved.x)
            least, most = np.minimum(least, solved.x), np.maximum(most, solved.x)
    origin = np.clip(origin + units * np.mean(points, axis=0), given.lower, given.upper)
    widths = units * (most - least)
    return origin, np.where((most - least > _FLAT) & (widths > _ROUNDING * np.abs(origin)), widths, 0)


def _solutions(rows: Any, targets: Any) -> tuple[Any, Any]:
    """The least solution of rows y = targets, and an orthonormal basis of the others."""
    if not rows.size:
        return np.zeros(rows.shape[1]), np.eye(rows.shape[1])
    return linalg.lstsq(rows, targets, cond=1e-11)[0], linalg.null_space(rows, rcond=1e-11)


def _deepest_point(facets: Any, slack: Any) -> tuple[Any, Any]:
    """The centre of the largest ball inside and, if that has no width, the rows that squeeze it."""
    solved = _solve(-np.eye(facets.shape[1] + 1)[-1], np.column_stack([facets, np.ones(len(slack))]), slack)
    if solved.status != 0 or solved.x[-1] < -1e-6:
        raise ValueError(_EMPTY)
    weights = -solved.ineqlin.marginals
    return solved.x[:-1], (solved.x[-1] < _FLAT) & (weights > 1e-3 * weights.max())


def _inscribed_ellipsoid(facets: Any, slack: Any) -> tuple[Any, Any]:
    """The centre and axes of nearly the largest ellipsoid inside.

    It is the Dikin ellipsoid at the weighted analytic centre whose weights are the rows' own
    leverages, so Newton steps on the centre alternate with updates of the weights.
    """
    dim = facets.shape[1]
    centre, root, weights = np.zeros(dim), np.eye(dim), np.ones(len(slack))
    facets = facets / slack[:, None]
    for turn in range(300):
        whiten = linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * facets, mode="r"))
        facets, root = facets @ whiten, root @ whiten
        step, reach = -weights @ facets, np.linalg.norm(facets, axis=1)
        if np.linalg.norm(step) < 0.01 and reach.max() < 1.01 and turn:
            break
        if np.linalg.norm(step) < 0.2:  # Updated far from the centre, weights and centre can chase each other.
            weights = np.maximum(weights * reach**2, 1e-8)
        step *= 0.7 / max(1, 1.4 * np.max(facets @ step))
        centre, facets = centre + root @ step, facets / (1 - facets @ step)[:, None]
    return centre, root / np.linalg.norm(facets, axis=1).max()


def _irredundant(facets: Any) -> Any:
    """Which rows of facets z <= 1 touch the set in a facet of their own."""
    kept = np.ones(len(facets), bool)
    if len(facets) > 1000:  # One program a row would cost more than it saves.
        return kept
    for i, facet in enumerate(facets):
        kept[i] = False
        # If the ray along a row's normal meets that row first, it is needed.
        if np.max(facets[kept] @ facet, initial=0) < (1 - 1e-9) * (facet @ facet):
            kept[i] = True
            continue
        solved = _solve(-facet, np.vstack([facets[kept], facet]), np.append(np.ones(kept.sum()), 2))
        kept[i] = solved.status != 0 or -solved.fun > 1 + 1e-12
    return kept
