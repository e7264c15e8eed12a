"""Parameters from the literature, as Iwamoto's survey gives them."""

from epigrad.core.model import Model
from epigrad.errors import InputError, unknown_name


def _polynomial(ifr: float, slope: float = 0.0, quadratic: float = 0.0) -> dict[str, float | str]:
    return {"ifr_form": "polynomial", "ifr": ifr, "ifr_slope": slope, "ifr_quadratic": quadratic}


def _epidemic(r0: float, days: float, i0: float, years_of_consumption: float | None = None) -> dict[str, float | str]:
    # Consumption is two thirds of GDP, the unit of vsl.
    life = {} if years_of_consumption is None else {"vsl": years_of_consumption * 2 / 3}
    return {"r0": r0, "gamma": 1 / days, "i0": i0, **life}


_FATALITY: dict[str, dict[str, float | str]] = {
    "meyerowitz-katz": _polynomial(0.0068),
    "iwamoto": _polynomial(0.017),
    "chari": _polynomial(0.005),
    "alvarez": _polynomial(0.01, slope=0.05),
    "eichenbaum": _polynomial(0.005, quadratic=0.9),
    "jones": {"ifr_form": "jones"},
}
_EPIDEMIC = {
    "iwamoto": _epidemic(2.5, 6, 1e-6, 51),
    "atkeson": _epidemic(2.5, 8, 1e-5),
    "acemoglu": _epidemic(1.9, 18, 0.005, 53) | {"removed0": 0.005},
    "alvarez": _epidemic(3.6, 18, 0.01, 30) | {"removed0": 0.01},
    "chari": _epidemic(2.5, 18, 0.005, 15),
    "eichenbaum": _epidemic(1.45, 18, 0.001, 240),
    "jones": _epidemic(2.0, 20, 0.01, 75),
}
PRESETS = {
    **{name: values | _FATALITY.get(name, {}) for name, values in _EPIDEMIC.items()},
    **{f"{name}-fatality": values for name, values in _FATALITY.items()},
}


def preset(name: str, model: type[Model] | None = None) -> dict[str, float | str]:
    """The parameter values of a published study, as keywords for a model: `SIRD(**preset("alvarez", SIRD))`.

    Args:
        name: A study, such as "alvarez"; or only its fatality, as in "alvarez-fatality".
        model: A model's class, to leave out the values that it does not take.
    """
    if name.casefold() not in PRESETS:
        raise unknown_name("preset", name, PRESETS)
    values = PRESETS[name.casefold()]
    if model is None:
        return dict(values)
    taken = {key: value for key, value in values.items() if key in model.declarations()}
    if not taken or ("r0" in values and "r0" not in taken):
        raise InputError(f"The preset {name} sets {', '.join(values)}, which {model.__name__} does not take.")
    return taken
