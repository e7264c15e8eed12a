"""Matching the labels of counts to a model's strata."""

import itertools

from epigrad.core.model import Model
from epigrad.core.transformations.base import axes_of
from epigrad.errors import InputError


def matched(model: Model, labels: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The labels in the model's order, and the places of their axes from the end. Two axes' are joined by "/"."""
    axes = axes_of(model)
    given = {tuple(sorted(label.split("/"))): label for label in labels}
    for count in range(1, len(axes) + 1):
        for places in itertools.combinations(range(-len(axes), 0), count):
            cells = itertools.product(*(axes[place][1] for place in places))
            wanted = [tuple(sorted("/".join(cell).split("/"))) for cell in itertools.islice(cells, len(labels) + 1)]
            if len(given) == len(labels) and sorted(wanted) == sorted(given):
                return tuple(given[each] for each in wanted), places
    known = "; ".join(f"{axis}: {', '.join(own[:20])}" for axis, own in axes)
    raise InputError(
        f"The counts come in the classes {', '.join(labels[:20])}, which are not the labels of the model's strata "
        f'({known}). Give each label of an axis once, or of several axes joined by "/".'
    )
