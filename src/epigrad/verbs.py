"""What the public functions share, so that each can name all of its arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from epigrad._process import refuse_forked
from epigrad.errors import unknown_name

P = ParamSpec("P")
T = TypeVar("T")


def verb(*shared: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Gives a mistyped keyword the nearest right ones, and ends the docstring with text that several verbs share."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
            for name in keywords:
                if name not in known:
                    raise unknown_name(f"keyword of {function.__name__}", name, known)
            refuse_forked()
            return function(*arguments, **keywords)

        checked.__doc__ = "\n\n".join(inspect.cleandoc(text) for text in (function.__doc__ or "", *shared))
        return checked

    return decorate
