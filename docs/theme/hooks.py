"""What MkDocs does to each page: it typesets the equations, and rewords links to files outside the manual.

A warning logged here fails a build with --strict.
"""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks")

_UPWARD_LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)")
#: How pymdownx.arithmatex marks TeX.
_TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', flags=re.DOTALL)
#: Where latex2mathml's output would be spaced otherwise than by TeX: functions, the sign ~, and a slash.
_SPACING = {
    r"<mi>(log|exp|cos|sin|&#x0007E;)</mi>": r'<mo lspace="0.17em" rspace="0.17em" stretchy="false">\1</mo>',
    r"<mo>&#x0002F;</mo>": r'<mo lspace="0" rspace="0">/</mo>',
}


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, **_: object) -> str:
    """The site holds only docs/, so a link to any other file of the repository becomes that file's path."""
    docs = Path(config.docs_dir).resolve()

    def reworded(link: re.Match[str]) -> str:
        target = ((docs / page.file.src_uri).parent / link[2]).resolve()
        if target.is_relative_to(docs):
            return link[0]
        if not (target.exists() and target.is_relative_to(docs.parent)):
            log.warning(f"{page.file.src_uri} links to {link[2]}, which is not in the repository.")
            return link[1]
        path = target.relative_to(docs.parent).as_posix()
        return f"`{path}`" if link[1].strip("`/") == path else f"{link[1]} (`{path}` in the repository)"

    return _UPWARD_LINK.sub(reworded, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Browsers draw MathML themselves, so the equations need no script and no font from the network."""

    def typeset(found: re.Match[str]) -> str:
        tag, tex = found[1], html.unescape(found[2])
        # latex2mathml knows `aligned` only by this other name.
        mathml = convert(tex.replace("{aligned}", "{align*}"), display="block" if tag == "div" else "inline")
        for pattern, spaced in _SPACING.items():
            mathml = re.sub(pattern, spaced, mathml)
        if left := re.search(r"\\[a-zA-Z]+|&(?!#)", mathml):
            log.warning(f"{page.file.src_uri} has an equation in which {left[0]} cannot be typeset: {tex.strip()}")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _TEX.sub(typeset, content)


def on_post_page(output: str, page: Page, **_: object) -> str:
    """A page named *.ja.md is marked as Japanese, so that a browser chooses Japanese glyphs and line breaks."""
    return output.replace("<article ", '<article lang="ja" ', 1) if page.file.src_uri.endswith(".ja.md") else output
