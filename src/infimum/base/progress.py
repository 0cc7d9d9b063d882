"""A progress bar."""

import warnings
from typing import Any


def progress_bar(total: int | None, shown: bool, unit: str) -> Any:
    """A bar for a terminal or a notebook."""
    with warnings.catch_warnings():  # Without ipywidgets a notebook gets the text bar, and a warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit, disable=not shown, leave=False)
