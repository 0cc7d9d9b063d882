"""The axes to draw on."""

from typing import Any


def axes(ax: Any, **labels: Any) -> Any:
    """``ax`` or new axes, with these labels and scales."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError('Figures need matplotlib: install infimum with its "plot" extra.') from error
        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.set(**labels)
    return ax


def with_legend(ax: Any) -> Any:
    """The axes, with a legend if anything on them has a label: beside them, if the figure makes room for that."""
    if ax.get_legend_handles_labels()[1]:
        has_room = ax.figure.figure.get_layout_engine() is not None
        ax.legend(
            frameon=False, fontsize="small", **{"loc": "upper left", "bbox_to_anchor": (1, 1)} if has_room else {}
        )
    return ax
