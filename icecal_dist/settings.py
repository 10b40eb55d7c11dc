"""Settings of each stage, checked in one place for Python calls and study.toml alike."""

import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
    field_validator,
)

from .errors import InputError, choices

Method = Literal["robust", "paper"]
Data = Literal["full", "binary", "positive"]
NanMeaning = Literal["absent", "unobserved"]
Total = Literal["area", "volume"]
TransformName = Literal["q", "log", "identity"]

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]
Spread = Annotated[float, Field(ge=0, allow_inf_nan=False)]
ModelError = Spread | None
InverseGamma = tuple[Positive, Positive]
_FORM = re.compile(r"\[.*\]$|^(constrained-)?(float|int|str)$|^ErrorMap$")  # what pydantic calls a union's members


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class FitSettings(Settings):
    method: Method = "robust"
    seed: Seed = 0
    transform: TransformName = "q"
    switch: Positive | None = None
    presence_components: Count | None = None
    thickness_components: Count | None = None
    exclude: list[str] = []


FIT_BY_VARIABLE = ("transform", "switch", "presence_components", "thickness_components")


class ValidationSettings(Settings):
    fraction: Annotated[float, Field(gt=0, le=0.5)] = 0.1
    seed: Seed = 0


class DrawSettings(Settings):
    draws: Count
    seed: Seed


class SyntheticSettings(Settings):
    run: str | None = None
    seed: Seed = 0
    sill: Positive | None = None
    nugget: Positive | None = None
    range_km: Positive | None = None


class PaperConstants(Settings):
    """Constants of the paper's calibration. Those left as None scale with the data."""

    range_km: Positive | None = None
    knots: Count = 40
    discrepancy_components: Count = 10
    error_prior: InverseGamma | None = None
    discrepancy_prior: InverseGamma | None = None
    presence_prior: InverseGamma = (2.0, 1.0)
    sill_prior: InverseGamma = (5.0, 6.0)


class SamplingSettings(Settings):
    seed: Seed = 0
    chains: Annotated[int, Field(ge=2)] = 4
    max_steps: Annotated[int, Field(ge=8)] = 4000
    max_rhat: Annotated[float, Field(gt=1)] = 1.01
    min_ess: Positive = 400.0


class CalibrationSettings(SamplingSettings):
    data: Data = "full"
    constants: PaperConstants = PaperConstants()
    model_error: float | str | None = None  # a map is recorded by its key


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, Real) else value


Thresholds = Annotated[list[FiniteFloat], BeforeValidator(_as_list), AfterValidator(lambda values: sorted(set(values)))]
Levels = Annotated[
    list[Annotated[float, Field(gt=0, lt=1)]],
    BeforeValidator(_as_list),
    AfterValidator(lambda values: sorted(set(values))),
]


class ProjectionSettings(Settings):
    seed: Seed = 0
    error: Spread | None = None
    thresholds: Thresholds = []
    factor: FiniteFloat = 1.0
    since: int | float | Annotated[str, BeforeValidator(str)] | None = None
    name: Annotated[str, Field(min_length=1)] | None = None
    units: str | None = None


class MapProjectionSettings(Settings):
    seed: Seed = 0
    error: Spread | None = None
    thresholds: Thresholds = []
    quantiles: Levels = [0.05, 0.5, 0.95]
    persistence: Annotated[float, Field(ge=0, le=1)] | None = None


class CheckSettings(Settings):
    runs: Annotated[int, Field(ge=2)] = 60
    data: Data = "full"
    seed: Seed = 0


class SensitivitySettings(Settings):
    samples: Annotated[int, Field(ge=64, le=2**16)] = 1024
    seed: Seed = 0

    @field_validator("samples")
    @classmethod
    def _is_balanced(cls, samples: int) -> int:
        if samples.bit_count() != 1:
            raise ValueError(f"Give a power of two, such as {2 ** samples.bit_length()}")
        return samples


class MatchSettings(Settings):
    data: Data = "full"
    level: Annotated[float, Field(ge=0.5, lt=1)] = 0.99
    cutoff: Positive | None = None
    model_error: float | str | None = None
    seed: Seed = 0


class BoundsSettings(Settings):
    bounds: dict[str, tuple[float, float]] = {}


class SuggestSettings(BoundsSettings):
    runs: Annotated[int, Field(ge=1, le=500)] = 20
    seed: Seed = 0


def by_variable(given: Mapping[str, Any], keys: Collection[str], variables: Sequence[Any], where: str) -> list[dict]:
    """The options of each variable, where those under `keys` may be dicts by variable."""
    each: list[dict[str, Any]] = [{} for _ in variables]
    for key, value in given.items():
        # A mask is a dict too, but its keys are not variables.
        is_mask = key in ("mask", "region") and isinstance(value, dict) and not set(value) & set(variables)
        is_split = key in keys and isinstance(value, dict) and not is_mask
        if is_split and (unknown := [name for name in value if name not in variables]):
            advice = choices(unknown[0], variables) if all(variables) else "List the variables in `variable`."
            raise InputError(f"{where}: `{key}` is given for '{unknown[0]}', which is not a variable. {advice}")
        for own, variable in zip(each, variables, strict=True):
            if not is_split:
                own[key] = value
            elif variable in value:
                own[key] = value[variable]
    return each


S = TypeVar("S", bound=BaseModel)


def checked(model: type[S], given: Mapping[str, Any], where: str) -> S:
    """Build settings, or raise an InputError that lists every mistake in them."""
    try:
        return model.model_validate(dict(given))
    except ValidationError as error:
        by_key: dict[tuple[str | int, ...], dict[str, Any]] = {}
        # Of the forms that a setting may take, the one that it came nearest to is explained.
        for problem in sorted(error.errors(), key=lambda problem: problem["type"].endswith("_type")):
            path = tuple(part for part in problem["loc"] if not _FORM.search(str(part)))
            if not any(key[: len(path)] == path for key in by_key):
                by_key[path] = {**problem, "loc": path}
        problems = [_explain(model, problem) for problem in by_key.values()]
        raise InputError(f"{where}: " + "\n  ".join(problems)) from None


def _explain(model: type[BaseModel], problem: dict[str, Any]) -> str:
    path = problem["loc"]
    key = ".".join(str(part) for part in path)
    if problem["type"] == "extra_forbidden":
        return f"unknown key '{key}'. {choices(path[-1], _section(model, path[:-1]).model_fields)}"
    if problem["type"] == "missing":
        return f"'{key}' is missing. Add it."
    return f"'{key}' is {problem['input']!r}. {problem['msg'].removeprefix('Value error, ')}."


def _section(model: type[BaseModel], path: tuple[str | int, ...]) -> type[BaseModel]:
    """The model that a path of keys leads to, through lists, dicts and optional values."""
    for part in path:
        if part in model.model_fields:
            annotation = model.model_fields[str(part)].annotation
            for candidate in (annotation, *get_args(annotation)):
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
    return model
