"""What the adjoint tells of an optimum: the costates, and its derivatives by the envelope theorem."""

import numpy as np

from epigrad.control.scoring import sign_of
from epigrad.control.solve import Solution
from epigrad.core.module import values_of


def shadow_prices(solution: Solution) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The costates as each step begins, and the derivative of the best objective with respect to each parameter.

    Both are gradients of the Lagrangian with the policy held fixed. A costate is a current value, not discounted to
    time 0. The one named `infection` is the cost of one more infection: the change of state that it makes, valued at
    the costates. Over a posterior, both are for the same change in every draw.
    """
    nlp, best = solution.nlp, solution.best
    by_instance, by_state = nlp.adjoint(best.shares, best.terms)
    horizon, scale = nlp.instance[0].problem.horizon(), sign_of(nlp.instance) * best.terms.scale
    growth = scale * np.exp(np.minimum(horizon.discount * horizon.every * np.arange(horizon.steps), 700))

    costates = {name: (gradient.sum(axis=0).T * growth).T for name, gradient in by_state.items()}
    if "incidence" in solution.score.series:
        openings = np.s_[:, : -1 : horizon.checks]
        incidence = solution.score.series["incidence"][openings]
        moves = solution.score.by_infection
        value = sum((by_state[k] * moves[k]).reshape(*incidence.shape, -1).sum(axis=2) for k in by_state)
        each = np.divide(value, incidence, out=np.full_like(incidence, np.nan), where=incidence > 0)
        costates = {"infection": growth * each.sum(axis=0), **costates}

    derivatives: dict[str, np.ndarray] = {}
    for name, gradient in values_of(by_instance.problem.model).items():
        # A fitted state has taken the place of the parameters that only set the start.
        if isinstance(gradient, np.ndarray) and (nlp.instance.state is None or gradient.any()):
            derivatives[name] = scale * (gradient.sum(axis=0) if nlp.instance.batched else gradient) + 0.0
    for name, gradient in values_of(by_instance.problem).items():
        if isinstance(gradient, np.ndarray):
            derivatives[name] = derivatives.get(name, 0.0) + scale * gradient
    for name, gradient in by_instance.measured.items():
        derivatives[name] = scale * np.asarray(gradient).sum(axis=0)
    return costates, derivatives
