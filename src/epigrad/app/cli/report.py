"""`epigrad report`."""

from pathlib import Path
from typing import Annotated

import typer

from epigrad.app.cli.common import print_json, print_warnings, say
from epigrad.app.cli.options import Json, Lang
from epigrad.messages import Message, translated


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that --out has written.")],
    lang: Lang = "en",
    json: Json = False,
) -> None:
    """Redraw the page of a saved result, without computing anything again."""
    from epigrad.app.studies.pages import redraw
    from epigrad.report import findings

    page, results = redraw(folder, lang)
    sentences = [sentence for result in results for sentence in findings(result, lang)]
    warnings = [entry for result in results for entry in result.warnings]
    if json:
        print_json({"report": str(page), "findings": sentences, "warnings": warnings})
        return
    for sentence in sentences:
        say(sentence)
    print_warnings(warnings, lang)
    say(translated(Message("Redrawn. Open {page} in a browser.").format(page=page), lang))
