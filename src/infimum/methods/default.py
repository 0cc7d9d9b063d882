"""The method that ``minimize`` uses when none is named."""

from typing import Any

from infimum.core.method import Method
from infimum.methods.multistart import Multistart
from infimum.methods.solis_wets import SolisWets


def default_method(domain: Any, noisy: bool, gradient: bool) -> Method:
    """The best general method for a kind of problem."""
    return Multistart(SolisWets())
