"""The kinds of value in a study file. A path is taken from the file's own folder."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from epigrad.data.dates import as_day
from epigrad.data.plain import SUFFIXES


def _beside_study(path: str, info: ValidationInfo) -> str:
    if path in ("mhlw", "-") or "://" in path:
        return path
    return str(((info.context or {}).get("folder", Path()) / Path(path).expanduser()).resolve())


def _class_beside_study(name: str, info: ValidationInfo) -> str:
    file, _, attribute = name.rpartition(":")
    return f"{_beside_study(file, info)}:{attribute}" if file else name


def policy_beside(policy: str, resolve: Callable[[str], str]) -> str:
    """A policy's text, with the path of any table or code that it names resolved."""
    file, code, rest = policy.partition(".py:")
    if code:
        return f"{resolve(f'{file}.py')}:{rest}"
    return resolve(policy) if policy.lower().endswith(SUFFIXES) else policy


def _policy_beside_study(policy: str, info: ValidationInfo) -> str:
    return policy_beside(policy, lambda path: _beside_study(path, info))


File = Annotated[str, Field(min_length=1), AfterValidator(_beside_study)]
ClassName = Annotated[str, AfterValidator(_class_beside_study)]
PolicyText = Annotated[str, Field(min_length=1), AfterValidator(_policy_beside_study)]
Day = Annotated[datetime.date, BeforeValidator(lambda value: as_day(value, "It").date())]
Region = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
Regions = Literal["all"] | Annotated[list[Region], Field(min_length=1)]
Name = Annotated[str, Field(pattern=r"^[\w-]{1,40}$")]
Positive = Annotated[float, Field(gt=0)]
MeanAndSd = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def given(self) -> dict[str, Any]:
        """What was written, under the file's own keys."""
        return self.model_dump(by_alias=True, exclude_unset=True, exclude_none=True, warnings=False)
