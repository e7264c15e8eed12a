"""A decorator for the public functions, which list all of their arguments explicitly."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from epigrad._xla.config import refuse_forked
from epigrad.errors import unknown_name

P = ParamSpec("P")
T = TypeVar("T")


def verb(*shared: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Suggest the right keyword for a mistyped one, and append documentation that several functions share."""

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
