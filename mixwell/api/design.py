"""A design from its request to its library of probability vectors."""

import hashlib
from dataclasses import dataclass
from typing import Annotated, Any, Self

import orjson
from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from mixwell.api.schema import Fraction, Id, Name, Reply, Request, Seed, example
from mixwell.errors import Invalid
from mixwell.method.design.build import DesignSpec, build_library, custom_library
from mixwell.method.design.library import Library
from mixwell.method.limits import MAX_ARMS

MAX_COMPONENTS = 16


def _distinct(arms: list[str]) -> list[str]:
    if repeated := [arm for arm in arms if arms.count(arm) > 1]:
        raise ValueError(f"{repeated[0]!r} is named twice; give each arm its own name")
    return arms


def _one_or_more(schema: dict[str, Any]) -> tuple[Any, ...]:
    """A lone number is read as a list of one, which keeps a union's two complaints out of error messages."""
    either = {
        "anyOf": [schema, {"type": "array", "items": schema, "minItems": 1, "maxItems": MAX_COMPONENTS}]
    }
    listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
    return Field(min_length=1, max_length=MAX_COMPONENTS), listed, WithJsonSchema(either)


Arms = Annotated[list[Id], Field(min_length=2, max_length=MAX_ARMS), AfterValidator(_distinct)]
Weights = Annotated[list[Annotated[float, Field(gt=0, strict=True)]], Field(max_length=MAX_ARMS)]
Correlations = Annotated[list[Fraction], *_one_or_more({"type": "number", "minimum": 0, "maximum": 1})]
Concentrations = Annotated[
    list[Annotated[float, Field(ge=0, strict=True)]], *_one_or_more({"type": "number", "minimum": 0})
]


class CustomLibrary(Request):
    vectors: list[list[float]] = Field(
        description="A row of probabilities, one per arm, for each kind of cluster."
    )
    weights: list[float] | None = Field(default=None, description="Relative; equal by default.")


class DesignRequest(Request):
    """Give one of `rho_t`, `kappa`, `alpha` and `library`. A list of values makes a pilot."""

    model_config = example({"arms": ["control", "low", "high"], "rho_t": 0.6, "weights": [2, 1, 1]})

    arms: Arms = Field(description="The first is control.")
    rho_t: Correlations | None = Field(default=None, description="0 randomizes units; 1 randomizes clusters.")
    kappa: Concentrations | None = Field(default=None, description="1 / rho_t − 1.")
    alpha: Concentrations | None = Field(default=None, description="kappa over the number of arms.")
    library: CustomLibrary | None = None
    weights: Weights | None = Field(default=None, description="The arms' shares, relative; equal by default.")
    groups: dict[str, list[Id]] | None = Field(default=None, description="Arms in no group form one group.")
    rho_within: Fraction | None = Field(default=None, description="The correlation inside each group.")
    library_size: int | None = Field(
        default=None, ge=1, strict=True, description="Rows for each value of rho_t."
    )
    seed: Seed = 0
    name: Name | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = [name for name in ("rho_t", "kappa", "alpha", "library") if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(
                f"Give one of rho_t, kappa, alpha and library, not {' and '.join(given) or 'none'}"
            )
        for name in ("weights", "groups", "rho_within", "library_size"):
            if self.library is not None and getattr(self, name) is not None:
                raise ValueError(f"{name} has no meaning beside a custom library: remove one of the two")
        return self


class LibraryReply(Reply):
    vectors: list[list[float]]
    weights: list[float]
    components: list[int] = Field(description="For each row, the index of the `rho_t` that it came from.")


class Moments(Reply):
    """Of the library as deployed, after rounding to integer cuts."""

    shares: list[float]
    rho_t: list[float] = Field(description="Each arm's own correlation within a cluster.")
    exposure: list[list[float]] = Field(description="[m][l]: the chance that a unit beside arm m has arm l.")


@dataclass(frozen=True)
class Design:
    id: str  # a hash of the rest
    arms: tuple[str, ...]
    request: dict[str, Any]  # less the arms and any custom library
    library: Library

    @property
    def name(self) -> str | None:
        return self.request.get("name")


def build_design(request: DesignRequest) -> Design:
    if request.library is None:
        return design_of(request, build_library(to_spec(request)))
    return design_of(request, _custom_library(request.library, len(request.arms)))


def design_of(request: DesignRequest, library: Library) -> Design:
    """The design that has a library which was built for `request`."""
    asked = request.model_dump(exclude={"arms", "library"}, exclude_none=True)
    content = orjson.dumps({"arms": request.arms, "request": asked, **cuts_of(library)})
    return Design(f"des_{hashlib.sha256(content).hexdigest()[:24]}", tuple(request.arms), asked, library)


def cuts_of(library: Library) -> dict[str, Any]:
    return {name: getattr(library, name).tolist() for name in ("row_cuts", "arm_cuts", "components")}


def describe_library(library: Library) -> tuple[LibraryReply, Moments]:
    rows = {name: getattr(library, name).tolist() for name in LibraryReply.model_fields}
    moments = Moments(
        shares=library.shares.tolist(),
        rho_t=library.correlations.tolist(),
        exposure=library.exposure.tolist(),
    )
    return LibraryReply(**rows), moments


def to_spec(request: DesignRequest) -> DesignSpec:
    """For a request that has no custom library."""
    count = len(request.arms)
    weights = [1.0] * count if request.weights is None else request.weights
    if len(weights) != count:
        raise Invalid(
            f"weights has {len(weights)} entries for {count} arms. Give one for each arm.", "weights"
        )
    kappas = request.kappa or [alpha * count for alpha in request.alpha or []]
    rho_t = request.rho_t or [1 / (kappa + 1) for kappa in kappas]
    groups = None if request.groups is None else number_groups(request.arms, request.groups)
    return DesignSpec(
        tuple(weights), tuple(rho_t), groups, request.rho_within, request.library_size, request.seed
    )


def number_groups(arms: list[str], groups: dict[str, list[str]]) -> tuple[int, ...]:
    """Each arm's group, numbered in order of first appearance. Arms in no named group form one group."""
    named: dict[str, str] = {}
    for name, members in groups.items():
        if not members:
            raise Invalid(f"groups.{name} is empty. Name its arms, or remove it.", "groups")
        for arm in members:
            if arm not in arms:
                raise Invalid(f"groups.{name} names {arm!r}, which is not one of the arms.", "groups")
            if named.setdefault(arm, name) != name:
                raise Invalid(
                    f"{arm!r} is in the groups {named[arm]!r} and {name!r}. Keep it in one.", "groups"
                )
    numbers: dict[str | None, int] = {}
    return tuple(numbers.setdefault(named.get(arm), len(numbers)) for arm in arms)


def _custom_library(library: CustomLibrary, arms: int) -> Library:
    for index, vector in enumerate(library.vectors):
        if len(vector) != arms:
            field = f"library.vectors[{index}]"
            raise Invalid(f"{field} has {len(vector)} entries for {arms} arms. Give one for each arm.", field)
    return custom_library(library.vectors, library.weights)
