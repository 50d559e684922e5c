"""A design: what it does to clusters, and how its library meets its targets."""

from typing import Any

import numpy as np
from fastapi import Response

from app.base.web.route import allow
from app.dashboard import fields, palette, samples
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import address
from app.dashboard.terms import Vocabulary
from app.dashboard.views.lists import design_kind
from app.experiments.designs import service
from mixwell.api.design import Design, DesignRequest, to_spec
from mixwell.api.schema import validate
from mixwell.errors import Invalid
from mixwell.method.arrays import Floats
from mixwell.method.design.build import DesignSpec
from mixwell.method.design.library import Library

router = page_router()


@router.get("/new/design", openapi_extra=allow("analyst"))
def new_design_page(visit: UseVisit) -> Response:
    return visit.page("new_design.html")


@router.post("/new/design", openapi_extra=allow("analyst"))
def create_design(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        rho_t, inside = fields.mixing(form, "rho_t"), form.fraction("rho_within")
        if not rho_t:
            raise Invalid("Give a percentage from 0 to 100, or several for a pilot.", "rho_t")
        within = None if inside is None else round(1 - inside, 12)
        body = fields.arms(form) | given(name=form.text("name"), rho_t=rho_t, rho_within=within)
        return address("designs", service.create(visit.runtime, validate(DesignRequest, body)).id)

    return visit.act({"create": create}, lambda: new_design_page(visit))


@router.get("/designs/{id}", openapi_extra=allow("read"))
def design_page(id: str, visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        design = service.get(conn, id)
    spec = _spec(design)
    sheets = [_targets(design, spec)]
    if visit.query("csv"):  # too large to show, so made only for a download
        sheets += [_library(design), _exposure(design)]
    kind, sample = design_kind(design.request, visit.terms), _sample(design, spec, visit.terms)
    return visit.page("design.html", sheets, design=design, spec=spec, kind=kind, sample=sample)


def target_correlations(spec: DesignSpec) -> Floats:
    """(A,) each arm's own correlation under the ideal design, which the library is calibrated to."""
    shares = np.array(spec.weights) / sum(spec.weights)
    between = float(np.mean(spec.rho_t))  # second moments are linear in it, and components weigh the same
    if spec.groups is None:
        return np.full(len(shares), between)
    group = np.bincount(spec.groups, shares)[list(spec.groups)]
    inside = shares / group
    second = (group**2 + between * group * (1 - group)) * (
        inside**2 + (spec.rho_within or 0) * inside * (1 - inside)
    )
    return np.asarray((second - shares**2) / (shares * (1 - shares)))


def _spec(design: Design) -> DesignSpec | None:
    """None for a custom library, which has no targets."""
    if not design.request.keys() & {"rho_t", "kappa", "alpha"}:
        return None
    return to_spec(DesignRequest(arms=list(design.arms), **design.request))


def _targets(design: Design, spec: DesignSpec | None) -> Sheet:
    library, none = design.library, [None] * len(design.arms)
    shares = none if spec is None else [weight / sum(spec.weights) for weight in spec.weights]
    correlations = none if spec is None else np.round(target_correlations(spec), 12).tolist()
    columns = [
        SheetColumn("arm", "Arm"),
        SheetColumn("share", "Share", "percent"),
        SheetColumn("target_share", "Target", "percent"),
        SheetColumn("rho_t", "Own correlation", "correlation"),
        SheetColumn("target_rho_t", "Target", "correlation"),
    ]
    rows = zip(
        design.arms, library.shares.tolist(), shares, library.correlations.tolist(), correlations, strict=True
    )
    return Sheet("targets", "Shares and correlations", columns, list(rows))


def _library(design: Design) -> Sheet:
    library = design.library
    columns = [SheetColumn(name, name) for name in ("row_weight", "component", *design.arms)]
    rows = zip(library.weights.tolist(), library.components.tolist(), library.vectors.tolist(), strict=True)
    return Sheet("library", "Library", columns, [(weight, part, *row) for weight, part, row in rows])


def _exposure(design: Design) -> Sheet:
    columns = [SheetColumn(name, name) for name in ("own_arm", *design.arms)]
    rows = zip(design.arms, design.library.exposure.tolist(), strict=True)
    return Sheet("exposure", "Exposure", columns, [(arm, *row) for arm, row in rows])


def _sample(design: Design, spec: DesignSpec | None, t: Vocabulary) -> dict[str, Any]:
    """What static/samples.js needs: the clusters as deployed, and a frame for each step of the slider."""
    library: Library = design.library
    groups = None if spec is None or spec.groups is None else np.array(spec.groups)
    within = (spec and spec.rho_within) or 0
    steps = np.linspace(0, 1, samples.STEPS + 1).tolist()
    return {
        "rho_t": library.rho_t if spec is None else float(np.mean(spec.rho_t)),
        "deployed": samples.from_library(library).tolist(),
        "frames": [samples.from_urn(library.shares, rho_t, groups, within).tolist() for rho_t in steps],
        "names": [t.mixing(rho_t) for rho_t in steps],
        "arms": design.arms,
        "classes": [palette.arm_class(index) for index in range(len(design.arms))],
    }
