"""The request, options and reply of an allocation."""

from typing import Annotated, Literal

from pydantic import Field

from mixwell.api.schema import Id, Reply, Request, Seed, example
from mixwell.data.files.options import UnitOptions
from mixwell.method.notice import Notice

Format = Literal["json", "csv"]

_COMPLETE = "Give each arm a fixed number of whole clusters. It needs a design with rho_t 1."
_SEED = "The same design, roster and seed give the same arms. Left out, one is drawn and returned."


class AllocationRequest(Request):
    model_config = example(
        {"clusters": {"school-1": ["ana", "ben"], "school-2": ["cai"], "school-3": ["dee", "eli"]}, "seed": 1}
    )

    clusters: dict[Id, Annotated[list[Id], Field(fail_fast=True)]] = Field(
        description="Each cluster's units."
    )
    complete: bool = Field(default=False, strict=True, description=_COMPLETE)
    seed: Seed | None = Field(default=None, description=_SEED)


class AllocationOptions(UnitOptions):
    """Those that tell how to read a file are for files only."""

    complete: bool = Field(default=False, description=_COMPLETE)
    seed: Seed | None = Field(default=None, description=_SEED)
    format: Format | None = Field(
        default=None, description="JSON, unless the Accept header asks for text/csv."
    )


class AllocatedUnit(Reply):
    cluster_id: str
    unit_id: str
    arm: str


class AllocatedArm(Reply):
    arm: str
    clusters: int = Field(description="Those with at least one unit in the arm.")
    units: int


class AllocationReply(Reply):
    design_id: str
    seed: int
    complete: bool
    draws: int = Field(description="How many draws it took to leave no arm empty.")
    arms: list[AllocatedArm]
    notices: list[Notice]
    assignments: list[AllocatedUnit]
