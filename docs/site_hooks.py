"""What the site needs beyond Markdown: mathematics as MathML, and docstrings in its own dialect."""

import html
import re
import textwrap
from typing import Any

import griffe
from latex2mathml.converter import convert

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_DIRECTIVE = re.compile(r"^\.\. math::(.*\n?(?:\n* +.*\n?)*)", re.MULTILINE)


def on_page_content(page_html: str, **_: Any) -> str:
    """Turn LaTeX into MathML, which browsers draw without any script or font."""

    def mathml(match: re.Match[str]) -> str:
        latex = html.unescape(match[2])
        if match[1] == "span":
            return convert(latex)
        return f'<div style="overflow-x:auto;margin:1em 0">{convert(latex, display="block")}</div>'

    return _MATHEMATICS.sub(mathml, page_html)


class MarkdownDocstrings(griffe.Extension):
    """Rewrite the reStructuredText roles of docstrings."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text = _DIRECTIVE.sub(
                lambda m: f"$$\n{' '.join(textwrap.dedent(m[1]).split())}\n$$\n", obj.docstring.value
            )
            text = re.sub(r":math:`([^`]*)`", lambda m: f"${' '.join(m[1].split())}$", text)
            obj.docstring.value = re.sub(r":(?:meth|func|class|attr):`~?([^`]*)`", r"`\1`", text)
