"""From a study's plain descriptions of streams, processes, delays and likelihoods to the objects that a fit takes."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TypeVar

from epigrad.app.studies.inputs import Keywords, code_of
from epigrad.core.module import WithSettings, build
from epigrad.data import Counts
from epigrad.generative import likelihoods, processes, series
from epigrad.generative.delays import Delay
from epigrad.generative.streams import Stream
from epigrad.generative.variants import Variant
from epigrad.models.lookup import find_class

T = TypeVar("T", bound=WithSettings)


def built(options: Keywords) -> Keywords:
    """The keywords that `Options` made, as a verb or a stream takes them."""
    made = {
        name: Delay(**options[name]) for name in ("delay", "death_delay", "stay") if isinstance(options.get(name), dict)
    }
    found: Keywords = options | made
    if "likelihood" in options:
        found["likelihood"] = _likelihood(options["likelihood"])
    if "streams" in options:
        found["streams"] = {name: Stream(**built(stream)) for name, stream in options["streams"].items()}
    if "varying" in options:
        found["varying"] = {target: _processes(**table) for target, table in options["varying"].items()}
    if isinstance(options.get("variants"), dict):
        found["variants"] = [Variant(name, **table) for name, table in options["variants"].items()]
    if "regional" in options:
        found["regional"] = {region: built(own) for region, own in options["regional"].items()}
    return found


def without_cases(window: Counts, keywords: Keywords) -> Keywords:
    """The keywords of a fit with no cases, in which the first stream has to set the `window`."""

    def cut(data: series.Read) -> series.Read:
        return series.cut(data, lambda counts: counts.between(window.starts[0], window.starts[-1]))

    streams = {name: replace(stream, data=cut(stream.data)) for name, stream in keywords.get("streams", {}).items()}
    deaths = {"deaths": cut(keywords["deaths"])} if "deaths" in keywords else {}
    start = {} if streams or deaths else {"start": window.starts[0]}
    return start | keywords | deaths | {"streams": streams, "population": window.population}


def _likelihood(part: Keywords) -> likelihoods.Likelihood:
    if ":" not in part["name"] and not part["name"].endswith(".py"):
        return build(type(likelihoods.as_likelihood(part["name"])), part["set"])
    return _part(part, likelihoods.CATALOGUE, likelihoods.Likelihood)


def _processes(
    parts: list[Keywords], covariates: Keywords, known: float | None, after: float | None
) -> list[processes.Process]:
    found = [_part(part, processes.CATALOGUE, processes.Process) for part in parts]
    found += [processes.Regression(covariates)] if covariates else []
    return found + ([] if known is None else [processes.Known(known, after=after)])


def _part(part: Keywords, catalogue: Mapping[str, type[T]], base: type[T]) -> T:
    return build(find_class(located(part["name"], part["code"]), catalogue, base), part["set"])


def located(name: str, code: bytes | None) -> str:
    """A name by which this process can load a user's class. Its own file, with its neighbours, serves if it is here."""
    if code is None or code_of(name) == code:
        return name
    return f"{_file_with(code)}:{name.rpartition(':')[2]}"


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="epigrad-models-")


@cache
def _file_with(code: bytes) -> Path:
    """A file that holds this code. The same code always gets the same path, so it is compiled only once."""
    path = Path(tempfile.mkdtemp(dir=_scratch().name)) / "model.py"
    path.write_bytes(code)
    return path
