"""Prepares the reference: closing examples become blocks of code, and records show their arguments."""

import inspect
import re

import griffe

import infimum as im
from infimum.base.pytree import Node

# Users receive these records, and never build them.
_RETURNED = ("Estimate", "Info", "Interval", "Result", "State")


class FencedExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?ms)^(>>> .*)", r"```pycon\n\1\n```", obj.docstring.value)


class RecordSignatures(griffe.Extension):
    """A ``Node`` gets its ``__init__`` on import, so reading the source does not show it."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.name not in im.__all__ or cls.name in _RETURNED or "__init__" in cls.members:
            return
        built = getattr(im, cls.name)
        if issubclass(built, Node):
            parameters = map(_parameter, inspect.signature(built.__init__).parameters.values())
            cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))


def _parameter(given: inspect.Parameter) -> griffe.Parameter:
    default = None if given.default is given.empty else getattr(given.default, "__name__", repr(given.default))
    return griffe.Parameter(given.name, kind=griffe.ParameterKind[given.kind.name.lower()], default=default)
