"""Prepares docstrings for the manual: their closing examples become blocks of code."""

import re

import griffe


class FencedExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?ms)^(>>> .*)", r"```pycon\n\1\n```", obj.docstring.value)
