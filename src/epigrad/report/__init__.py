"""The HTML page of a result, and its verdict in plain words.

`report/<kind>.py` describes the results whose `summary["kind"]` is `<kind>`, by functions of `(result, say)`:
`title`, `verdict` (see `opening`), `findings` (sentences), `sections` (see `blocks`) and, if it has any, `limits` (what
the result cannot tell).
"""

from epigrad.report.page import findings, render

__all__ = ["findings", "render"]
