"""Metric definitions: what is measured, apart from where the rows come from and how it is estimated."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from mixwell.errors import Invalid, InvalidValue
from mixwell.method.limits import MAX_ID_BYTES

MAX_COVARIATES = 10
MAX_WINDOW_SECONDS = 366 * 86_400


def _to_name(value: object) -> str:
    if type(value) is int:
        value = str(value)
    if not isinstance(value, str):
        raise ValueError("must be text")
    if not 0 < len(value.encode()) <= MAX_ID_BYTES or "\0" in value:
        raise ValueError(f"must be 1 to {MAX_ID_BYTES} bytes long, with no NUL")
    return str(value)


_TEXT = {"type": "string", "minLength": 1, "maxLength": MAX_ID_BYTES}
Name = Annotated[
    str,
    BeforeValidator(_to_name),
    WithJsonSchema({"anyOf": [_TEXT, {"type": "integer"}]}, mode="validation"),
]
_Share = Annotated[float, Field(gt=0, lt=1, strict=True)]
_Limit = Annotated[float, Field(ge=-1e100, le=1e100, strict=True)]


class _Definition(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class EventTotal(_Definition):
    """A unit's events of one name, as one number. It is 0 for a unit with none."""

    event: Name
    aggregate: Literal["count", "sum", "max", "any"] = "count"
    window_seconds: float | None = Field(
        default=None,
        gt=0,
        le=MAX_WINDOW_SECONDS,
        strict=True,
        description="Only events this soon after the exposure.",
    )


class QuantileCap(_Definition):
    """The smallest non-zero value with this share of all arms' non-zero values at or below it."""

    quantile: _Share


def _either(plain: Any, model: type[BaseModel]) -> BeforeValidator:
    """Choose a union's branch by the value's shape, so that an error speaks of that branch alone."""
    adapter = TypeAdapter(plain)

    def choose(value: object) -> object:
        if isinstance(value, dict | model):
            return model.model_validate(value)
        return adapter.validate_python(value)

    return BeforeValidator(choose)


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _few(value: object) -> object:
    if isinstance(value, list | tuple) and len(value) > MAX_COVARIATES:
        raise ValueError(f"must name at most {MAX_COVARIATES}")
    return (value,) if isinstance(value, str) else value


_Source = Annotated[Name | EventTotal, _either(Name, EventTotal)]
_Covariates = Annotated[
    tuple[Name, ...], Field(max_length=MAX_COVARIATES), BeforeValidator(_few), AfterValidator(_distinct)
]


class MetricFields(_Definition):
    """A definition without its name."""

    of: _Source | None = Field(
        default=None, description="A column, an outcome or events. Left out, it is 1 for each unit."
    )
    over: _Source | None = Field(default=None, description="The denominator of a ratio of totals.")
    per: Literal["unit", "cluster"] = Field(
        default="unit", description="`cluster` gives the mean of the clusters' totals."
    )
    missing: Literal["skip", "zero"] = Field(
        default="skip", description="Whether a unit with no value is left out, or counts as 0."
    )
    cap: Annotated[_Limit | QuantileCap, _either(_Limit, QuantileCap)] | None = Field(
        default=None, description="An upper limit on a unit's value of `of`."
    )
    covariates: _Covariates = Field(default=(), description="Numbers or text known before assignment.")
    as_text: _Covariates = Field(
        default=(), description="Those of the covariates whose numbers are only labels, such as a block's."
    )
    quantile: _Share | None = Field(default=None, description="This quantile in place of the mean.")
    direction: Literal["lower", "higher"] | None = Field(default=None, description="Which is better.")
    description: str | None = Field(default=None, max_length=1000, pattern=r"^[^\x00]*$")

    @property
    def sources(self) -> tuple[str | EventTotal, ...]:
        """The numerator and the denominator, where they are set."""
        return tuple(source for source in (self.of, self.over) if source is not None)

    @property
    def is_plain(self) -> bool:
        """Whether this is the mean of one column's values as they stand."""
        extras = self.over, self.cap, self.quantile, self.covariates, self.per, self.missing
        return isinstance(self.of, str) and extras == (None, None, None, (), "unit", "skip")

    @model_validator(mode="after")
    def _can_apply(self) -> Self:
        ratio, quantile, cluster = self.over is not None, self.quantile is not None, self.per == "cluster"
        conflicts = {
            "Set `of` to a column or an event. Without it every unit counts 1, which measures something only "
            "per cluster or over a denominator": self.of is None and not (ratio or cluster),
            "`cap` limits the values of `of`, and there is none": self.of is None and self.cap is not None,
            "`of` and `over` are the same, so the ratio is always 1": ratio and self.of == self.over,
            "A ratio of totals is one number, so it has no quantile. Remove `over` or `quantile`": (
                ratio and quantile
            ),
            "A ratio of totals is the same per cluster as per unit. Remove `per`": ratio and cluster,
            "A quantile is taken over units, not over clusters' totals. Remove `per` or `quantile`": (
                quantile and cluster
            ),
            "Covariates adjust a mean per unit or a ratio, not a quantile or clusters' totals. Remove "
            "`covariates`": bool(self.covariates) and (quantile or cluster),
            "A covariate must be known before assignment, so it cannot be `of` or `over`": any(
                source in self.covariates for source in self.sources
            ),
            "Each name in `as_text` must be in `covariates` too": not {*self.as_text} <= {*self.covariates},
        }
        if reason := next((reason for reason, found in conflicts.items() if found), None):
            raise ValueError(reason)
        return self


class Metric(MetricFields):
    """What to measure. It stands wherever a metric is named, as does a dictionary of the same fields.

    Args:
        name: The metric's name in results.
        of: A column or an outcome; or, for a log, `{"event", "aggregate", "window_seconds"}`. Left out, it
            is 1 for each unit.
        over: The denominator of a ratio of totals, in the same forms.
        per: "unit", or "cluster" for the mean of the clusters' totals.
        missing: "skip" leaves out a unit with no value, and "zero" counts it as 0.
        cap: An upper limit on a unit's value: a number, or `{"quantile": q}` of the non-zero values.
        covariates: Columns of numbers or text that were known before assignment.
        as_text: Those of the covariates whose numbers are only labels, such as a block's.
        quantile: This quantile in place of the mean.
        direction: "lower" or "higher", whichever is better.
        description: Free text.

    >>> import mixwell
    >>> mixwell.Metric("revenue", of="revenue", missing="zero", cap={"quantile": 0.999}).to_dict()
    {'name': 'revenue', 'of': 'revenue', 'missing': 'zero', 'cap': {'quantile': 0.999}}
    """

    name: Name

    def __init__(self, name: str | None = None, **fields: Any) -> None:
        try:
            super().__init__(**fields, **({} if name is None else {"name": name}))
        except ValidationError as error:
            first = error.errors()[0]
            field, reason = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
            raise (InvalidValue(f"{reason}.", field) if field else Invalid(f"{reason}.")) from None

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # requests report their own errors

    def to_dict(self) -> dict[str, Any]:
        """The definition as JSON values, without the fields that have their defaults."""
        return {"name": self.name} | self.model_dump(mode="json", exclude_defaults=True)

    def __repr__(self) -> str:
        return f"Metric({', '.join(f'{field}={value!r}' for field, value in self.to_dict().items())})"


MetricRef = Annotated[Name | Metric, _either(Name, Metric)]


def as_metric(metric: str | Metric) -> Metric:
    """A name alone means the mean of the column or outcome of that name."""
    return Metric.model_construct(name=metric, of=metric) if isinstance(metric, str) else metric


def as_metrics(metrics: Iterable[str | Metric], field: str = "metrics") -> list[Metric]:
    """Each metric once, in order."""
    found: dict[str, Metric] = {}
    for metric in map(as_metric, metrics):
        if found.setdefault(metric.name, metric) != metric:
            raise Invalid(f"Two different metrics are named {metric.name!r}. Rename one.", field)
    return list(found.values())
