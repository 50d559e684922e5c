"""The parts of requests that several forms share. Each reads the fields of a macro in fields.html."""

from typing import Any

from app.dashboard.experiment_fields import condition, parsed
from app.dashboard.forms import Form, given
from mixwell.errors import Invalid


def arms(form: Form) -> dict[str, Any]:
    names = form.items("arms")
    if len(names) == 1:
        names = form.items("arms", ",")
    if len(names) < 2:
        raise Invalid("Name two or more arms, one a line, with control first.", "arms")
    return given(arms=names, weights=form.numbers("weights"), groups=form.groups())


def serving(form: Form) -> dict[str, Any]:
    return given(
        layer=form.text("layer"),
        configs=parsed(form.text("configs") or "{}", "configs"),
        audience=condition(form),
    )


def slopes(form: Form) -> dict[str, Any] | None:
    return given(groups=form.groups("slopes.groups"), sharing=form.text("slopes.sharing")) or None


def tuning(form: Form) -> dict[str, Any]:
    """All of a tuning but its metric and its traffic."""
    return given(
        groups=form.groups(),
        slopes=slopes(form),
        objective=form.text("objective"),
        estimators=list(form.picked("estimators")) or None,
        seed=form.integer("seed"),
    )


def sizes(form: Form) -> dict[str, Any]:
    mean, variance = form.number("plan.size_mean"), form.number("plan.size_variance")
    if mean is None and variance is not None:
        raise Invalid("Give the mean size too, or leave both empty for the pilot's sizes.", "plan.size_mean")
    if mean is not None and variance is None and not mean.is_integer():
        raise Invalid("Sizes with this mean must differ: give their variance.", "plan.size_variance")
    return {} if mean is None else {"size_mean": mean, "size_variance": variance or 0}


def tuning_request(form: Form, source: dict[str, str]) -> dict[str, Any]:
    return tuning(form) | given(
        pilot=source | given(metric=form.exact("pilot.metric")),
        plan=given(clusters=form.integer("plan.clusters")) | sizes(form),
        weights=form.numbers("weights"),
        name=form.text("name"),
    )


def mixing(form: Form, name: str) -> list[float]:
    """People state percentages of mixing; the API takes rho_t."""
    shares = (Form([(name, item)]).fraction(name) or 0 for item in form.items(name, ",;"))
    return [round(1 - share, 12) for share in shares]


def level(form: Form) -> float | None:
    """People state their confidence; the API takes what is left of it."""
    confidence = form.fraction("level")
    if confidence is not None and not 0.5 <= confidence < 1:
        raise Invalid("Give a confidence of at least 50 and under 100.", "level")
    return None if confidence is None else round(1 - confidence, 12)


def analysis_request(form: Form, source: dict[str, str]) -> dict[str, Any]:
    kind, _, name = (form.exact("pilot") or "").partition("=")  # dataset_id=ID or experiment=KEY
    return source | given(
        metrics=list(form.picked("metrics")) or None,
        name=form.text("name"),
        segment=form.exact("segment"),
        variance=form.text("variance"),
        level=level(form),
        shares=form.numbers("shares"),
        slopes=slopes(form),
        pilot={kind: name, "different_clusters": bool(form.typed("different_clusters"))} if name else None,
    )
