"""Turns the notebooks' formulas into MathML, as the manual's own are, so that no script is needed to show them."""

import html
import re

from latex2mathml.converter import convert


def on_page_content(content: str, *, page, **_: object) -> str:
    if not page.file.src_uri.endswith(".ipynb"):
        return content

    def with_formulas(text: re.Match[str]) -> str:
        return re.sub(r"\$([^$<]+)\$", lambda formula: convert(html.unescape(formula[1])), text[0])

    return re.sub(r"(?s)<(p|li)>.*?</\1>", with_formulas, content)
