"""The HTML page of a result, and its verdict in plain words.

`report/<kind>.py` describes the results whose `summary["kind"]` is `<kind>`, by functions of `(result, say)`:
`title`, `findings` (sentences), `sections` (see `blocks`) and, if it has any, `limits` (what cannot be told).
"""

from epigrad.report.page import findings, render

__all__ = ["findings", "render"]
