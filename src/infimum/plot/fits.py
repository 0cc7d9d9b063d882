"""A fit and its data."""

from typing import Any

import numpy as np

from infimum.base.arrays import AnyFunction, indexed
from infimum.base.data import as_numeric, is_numeric
from infimum.fitting.report import FitSummary
from infimum.plot._axes import axes, shade, with_legend
from infimum.problem.host import HostFunction

_CURVE_POINTS = 400


def fit(summary: FitSummary, model: AnyFunction, t: Any, y: Any, *, sigma: Any = None, ax: Any = None) -> Any:
    """Draw the data, the curve ``model(x, t)`` in its confidence band, and below them the residuals.

    The curve is drawn on a fine grid, unless the model depends on t as a whole. t and y are paired by position.

    Args:
        summary: From ``fit_summary``, of one fit. The band has its level.
        sigma: The deviation of each y, for error bars. The residuals are then in units of it.

    >>> t, y = np.arange(4.0), np.array([1.0, 3.0, 4.0, 8.0])
    >>> problem = im.Problem(im.sum_of_squares(lambda p: p[0] + p[1] * t - y), im.Box([-9, -9], 9))
    >>> ax = im.plot.fit(im.fit_summary(problem, [0.7, 2.2]), lambda p, t: p[0] + p[1] * t, t, y)
    """
    if not isinstance(summary, FitSummary):
        raise TypeError(f"plot.fit takes what fit_summary returned, not {type(summary).__name__}.")
    names = {axis: str(getattr(values, "name", None) or own) for axis, values, own in (("x", t, "t"), ("y", y, "y"))}
    t, y = as_numeric("t", t), as_numeric("y", y)
    if not (is_numeric(t) and is_numeric(y) and t.ndim == 1 and t.shape == y.shape):
        raise ValueError(
            f"t and y must be numbers, in two vectors of one length, not {t.dtype}{t.shape} and {y.dtype}{y.shape}."
        )
    t, sigma = t.astype(float), None if sigma is None else as_numeric("sigma", sigma)
    model = model.function if isinstance(model, HostFunction) else model
    grid = np.linspace(np.nanmin(t), np.nanmax(t), _CURVE_POINTS)
    both = np.append(grid, t)
    band, fitted = (summary.propagate(lambda x, at=at: model(x, at) + 0 * at) for at in (both, t))
    if band.value.shape != both.shape:
        raise ValueError("plot.fit draws one fit, and model(x, t) must give a number for each t. Summarise one run.")
    # A model that reads t as a whole, as by its mean, is another model on any other points.
    if np.allclose(
        band.value[len(grid) :], fitted.value, 0, 1e-4 * np.ptp(np.nan_to_num(fitted.value)), equal_nan=True
    ):
        band = indexed(band, slice(len(grid)))
    else:
        grid, band = indexed((t, fitted), np.argsort(t))
    ax = axes(ax, ylabel=names["y"])
    ax.errorbar(t, y, sigma, fmt="o", markersize=4, label="data")
    shade(ax.plot(grid, band.value, label="fit")[0], band.lower, band.upper, label=f"{100 * summary.level:g}% band")
    ax.tick_params(labelbottom=False)
    below = ax.inset_axes([0, -0.32, 1, 0.28], sharex=ax, xlabel=names["x"])
    below.set_ylabel("residual" if sigma is None else "residual / σ")
    below.axhline(0, color="grey", linewidth=0.8)
    below.plot(t, (y - fitted.value) / (1 if sigma is None else sigma), "o", markersize=4)
    return with_legend(ax)
