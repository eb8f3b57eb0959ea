"""A Markdown extension for the site, which turns LaTeX into MathML while the pages are built.

Browsers draw MathML themselves, so the equations need no script and no network.
"""

import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor

BLOCK = r"\$\$(?P<block>[^$]+)\$\$"
INLINE = r"(?<!\w)\$(?![\s/,.)])(?P<inline>[^$]+)(?<!\s)\$(?![\w/])"  # but not money, as in R$ or $/MWh
AFTER_CODE_SPANS = 185  # Markdown's priorities are 190 for code spans, and 180 for backslash escapes


class _Maths(InlineProcessor):
    def handleMatch(self, match: re.Match[str], data: str) -> tuple[str, int, int]:
        display = "block" if match["block"] else "inline"
        latex = match[display].replace("{aligned}", "{align*}")  # the converter knows only the second
        mathml = convert(latex, display=display)
        if display == "block":
            mathml = f'<div style="margin: 1em 0; padding: 0.2em 0; overflow-x: auto">{mathml}</div>'
        return self.md.htmlStash.store(mathml), match.start(), match.end()


class _MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.inlinePatterns.register(_Maths(f"{BLOCK}|{INLINE}", md), "mathml", AFTER_CODE_SPANS)


makeExtension = _MathML  # the name by which Markdown loads an extension
