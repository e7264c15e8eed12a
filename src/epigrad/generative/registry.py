"""Collecting the parameters that the model and each part ask for, under the priors that the user gave."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions import Distribution

from epigrad._xla.staleness import forget_if_changed
from epigrad.core.arrays import Array
from epigrad.core.model import Model
from epigrad.core.module import (
    Parameterised,
    WithSettings,
    as_arrays,
    build,
    check_single_numbers,
    values_of,
    with_values,
)
from epigrad.core.parameters import Declaration, Unset, UnsetArray, checked_number, is_distribution
from epigrad.core.priors import Prior, parse_prior
from epigrad.core.transformations.stratified import hierarchies, labelled
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.infer.parameter import Parameter, Traits, Values
from epigrad.models import conventions

POSITIVE = Declaration(low=0, low_included=False)
SHARE = Declaration(low=0, high=1, low_included=False)
#: The name of an array's axis, and the labels of its entries. Entries past the labels are padding.
Axis: TypeAlias = tuple[str, Sequence[object]]
#: Pairs of names for a part's parameters: the part's own name, and the name in the fit.
Names: TypeAlias = tuple[tuple[str, str], ...]

Part = TypeVar("Part", bound=WithSettings)
Fitted = TypeVar("Fitted", bound=Parameterised)
_WEIGHTS = Traits(listed=False, nuisance=True, interchangeable=True)


@dataclass(frozen=True)
class ParameterSpec:
    """A part's request for a parameter. With a `length` it is a vector, and one prior or number serves every entry."""

    prior: Prior | None
    range: Declaration = field(default_factory=Declaration)
    traits: Traits = field(default_factory=Traits)
    length: int | None = None
    axis: Axis | None = None


class Registry:
    """Every parameter of a fit. The user's `priors` override the defaults of the model and of each part."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        if not isinstance(priors, Mapping):
            raise InputError('priors must map names to priors, as in {"cv2": "LogNormal(0, 1)"}.')
        self.given = priors
        self.fitted: dict[str, Parameter] = {}
        self.held: Values = {}
        self.axes: dict[str, Axis] = {}
        self._owners: dict[str, str] = {}
        self._defaults: dict[str, np.ndarray] = {}
        #: As it was given, with its priors.
        self.model: Any = None
        self._model: type[Parameterised] = Parameterised

    def add_model(self, model: Fitted | type[Fitted]) -> Fitted:
        """Register the model's fitted parameters, and return the model with a placeholder number for each."""
        self.model = model
        self._model = kind = model if isinstance(model, type) else type(model)
        declarations, words = kind.declarations(), {each.name for each in fields(kind) if each.type in (str, "str")}
        own = {
            name: prior if name in words else parse_prior(name, prior)
            for name, prior in self.given.items()
            if name in declarations
        }
        networks = {
            name: own.pop(name) for name in modules_of(model) if name in own and not isinstance(own[name], eqx.Module)
        }
        required = [each.name for each in fields(kind) if each.default is MISSING and declarations[each.name].prior]
        declared = {name: parse_prior(name, declarations[name].prior) for name in required}
        model = build(kind, declared | own) if isinstance(model, type) else model.replace(**own)
        placeholders, scattered = {}, {name: sd for name, sd in hierarchies(kind).items() if name not in own}
        self.axes |= labelled(kind)
        for name, value in values_of(model).items():
            if isinstance(value, Unset | UnsetArray):
                self._defaults[name] = np.asarray(value, float)
                value = _declared_prior(name, declarations[name], np.shape(value))
            if name in scattered:
                traits = Traits(listed=False, start="zero", scale=scattered[name], centred=True)
                self.fitted[name] = Parameter(None, None, None, name, np.shape(value), traits)
            elif name in networks:
                self._add(
                    name, networks[name], ParameterSpec(None, traits=_WEIGHTS, length=len(ravel_pytree(value)[0]))
                )
            elif is_distribution(value):
                self.fitted[name] = Parameter.of(name, value, declarations[name])
                placeholders[name] = self.fitted[name].typical()
            elif (name == conventions.SEED and name in own) or name in scattered.values():
                self.held[name] = np.asarray(value, float)
        model = as_arrays(with_values(model, placeholders))
        check_single_numbers(model)
        return model

    def without_idle(self, model: Model, varying: Iterable[str]) -> Model:
        """The model with its default for each parameter that has no effect, unless the user gave that a prior."""
        changing = {*varying}
        idle = [name for name in conventions.idle(model, {*self.fitted, *changing}) if name not in changing]
        defaults = {name: self._defaults[name] for name in idle if name in self._defaults}
        for name in defaults:
            self.fitted.pop(name, None)
        return with_values(model, defaults)

    def add(self, name: str, wanted: ParameterSpec | Prior, owner: str, shared: bool = False) -> None:
        """Take a part's parameter. A `shared` name may be asked for again, and then stands for the same parameter."""
        if name in self._model.declarations():
            raise InputError(f"A fit uses the name {name} itself. Rename it in {self._model.__name__}.")
        if name in self._owners:
            if shared:
                return
            raise InputError(f"{name} is a parameter of both {self._owners[name]} and {owner}. Rename one of them.")
        self._owners[name] = owner
        wanted = wanted if isinstance(wanted, ParameterSpec) else ParameterSpec(wanted)
        if wanted.axis is not None:
            self.axes[name] = wanted.axis
        if wanted.traits.scale is not None and name not in self.given:
            self.fitted[name] = Parameter(None, None, None, name, (wanted.length or 1,), wanted.traits)
        else:
            self._add(name, self.given.get(name, wanted.prior), wanted)

    def _add(self, name: str, prior: Prior, wanted: ParameterSpec) -> None:
        value = checked_number(name, parse_prior(name, prior), wanted.range)
        if value is None:
            raise InputError(f"{name} needs a prior or a number.")
        shape, traits = _shape(value), replace(wanted.traits, scale=None)
        if traits.zero_sum and not is_distribution(value) and np.any(value):
            raise InputError(f"{name} can be held only at 0, which leaves those effects out.")
        full = _shape(parse_prior(name, wanted.prior)) if wanted.length is None else (wanted.length,)
        optional = (len(wanted.axis[1]),) if wanted.axis and wanted.length is None else full
        if shape not in ((), full, optional) or (shape and traits.zero_sum):
            many = f", or else {optional[0]}" if optional and not traits.zero_sum else ", not a list"
            raise InputError(f"{name} takes one number or one prior{many}.")
        if not is_distribution(value):
            self.held[name] = np.broadcast_to(np.asarray(value, float), shape or full)
            return
        if not shape and full:
            value = value.expand((full[0] - 1,) if traits.zero_sum else full)
        self.fitted[name] = Parameter.of(name, value, wanted.range, traits)

    def hold(self, name: str, value: np.ndarray) -> None:
        """Take a parameter out of the fit, as when its whole path is known."""
        self.fitted.pop(name, None)
        if name not in self._model.declarations():
            self.held[name] = value

    def draws(self, name: str) -> Array:
        """A sample of a parameter's prior, or its held value."""
        if name in self.held:
            return self.held[name][None]
        return self.fitted[name].sample(np.random.default_rng(0), 1000, {})

    def check_all_used(self) -> None:
        """Refuse a prior for a name that nothing asked for, and a fit of nothing."""
        known = [*self._model.declarations(), *self._owners]
        for name in self.given:
            if name not in known:
                raise unknown_name("parameter for a prior", name, known)
        if not self.fitted:
            raise InputError("Every parameter is held at a value, so there is nothing to fit. Give one a prior.")


def _declared_prior(name: str, declaration: Declaration, shape: tuple[int, ...]) -> Distribution:
    """One prior serves each entry of an array."""
    prior: Any = parse_prior(name, declaration.prior)
    if not is_distribution(prior) or not shape or _shape(prior) == shape:
        return prior
    if _shape(prior):
        raise InputError(f"{name} has the shape {shape}, and its declared prior {_shape(prior)}. Make them agree.")
    return prior.expand(shape)


def _shape(prior: Distribution) -> tuple[int, ...]:
    return tuple(prior.shape()) if is_distribution(prior) else np.shape(prior)


def modules_of(model: Parameterised | type[Parameterised]) -> dict[str, eqx.Module]:
    """The fields that are modules, such as networks; for a class, those that are by default."""
    if isinstance(model, type):
        values = {
            each.name: each.default_factory() if callable(each.default_factory) else each.default
            for each in fields(model)
        }
    else:
        values = values_of(model)
    return {name: value for name, value in values.items() if isinstance(value, eqx.Module)}


def how_to_define() -> str:
    """How the user supplies a part of their own to a saved fit, which never loads code itself."""
    return spelled("Define or import its class first.", "Name its file with --parts FILE.")


def own_values(names: Names, values: Mapping[str, Array]) -> Values:
    """A part's parameters, under its own names for them."""
    return {own: values[name] for own, name in names}


def without_priors(part: Part) -> Part:
    """A part in the form that compiled code takes: its numbers as arrays, and its priors removed."""

    def leaf(value: object) -> object:
        if isinstance(value, str) or is_distribution(value):
            return None
        return jax.tree_util.Partial(value) if callable(value) else np.asarray(value, float)

    forget_if_changed(part)
    return jax.tree.map(leaf, part, is_leaf=is_distribution)
