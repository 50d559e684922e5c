"""`mixwell.tune`, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mixwell.api.design import DesignRequest
from mixwell.api.public.analysis import MetricArgument, reading_options
from mixwell.api.public.calls import as_list, as_text, check_keywords, parse, progress_bar, python_errors
from mixwell.api.public.design import DesignReport
from mixwell.api.public.report import (
    COLOURS,
    NOT_AVAILABLE,
    Block,
    Paragraph,
    Report,
    TextTable,
    arrow_table,
    bullets,
    figure,
    plot_text,
)
from mixwell.api.tuning import tune_model, tune_rows
from mixwell.api.tuning_schemas import Best, ModelTuning, PilotTuning, TuningResult
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.tuning.problem import ESTIMATORS, Candidate
from mixwell.method.tuning.results import Point
from mixwell.method.tuning.robustness import NEAR_BEST

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_RENAMED = {"pilot.metric": "metric", "pilot": "data"}


def tune(
    data: Any = None,
    *,
    metric: MetricArgument | None = None,
    model: Mapping[str, Any] | None = None,
    plan: Mapping[str, Any] | None = None,
    cluster: str | Sequence[str] | None = None,
    arm: str | None = None,
    control: str | int | None = None,
    progress: bool = True,
    **options: Any,
) -> "TuningReport":
    """Find how much to mix arms within clusters, and which estimator to use, for the least error.

    Args:
        data: A pilot whose clusters mix the arms in varying shares, in any form that `analyze` takes.
        metric: The pilot's outcome to tune for, if it has several: a name or a definition.
        model: In place of a pilot: `arms`, `beta`, `delta`, and the noise as `sigma2` with `tau2`.
        plan: The main run: `clusters`, and their sizes as in `power`. By default, as in the pilot.
        cluster: The pilot's column of cluster ids, if its name is not a usual one.
        arm: Its column of arms, likewise.
        control: The arm to compare with, unless one is plainly control.
        progress: Whether long work shows a bar, in a notebook or on a terminal.
        **options: Any other field of `POST /v1/tunings`, such as `groups`, `weights`, `slopes`,
            `estimators`, `objective` or `seed`; and how to read the data, as in `analyze`.

    Returns:
        The error of each candidate, `advice` in words, and the chosen `design`.

    Raises:
        Invalid: An argument is wrong, or the pilot cannot show what mixing arms does.

    Example:
        >>> import mixwell
        >>> tuning = mixwell.tune(mixwell.sample_data(), metric="stalls", plan={"clusters": 5000})
        >>> tuning.design.arms
        ['control', 'high', 'low']
    """
    keywords = {**locals(), **options}
    with python_errors(_RENAMED):
        check_keywords("tune", options, {"data", *ModelTuning.model_fields, *DatasetOptions.model_fields})
        if (data is None) == (model is None):
            raise Invalid("Give either a pilot's data, or a model.", "model")
        reading = reading_options(keywords | {"metric": None})
        first, *others = as_text(as_list(metric)) or [None]
        if others:
            raise Invalid("A tuning is for one metric. Give the primary one.", "metric")
        keywords |= {"estimators": as_list(options.get("estimators")), "metric": first}
        with progress_bar("Tuning", progress) as runner:
            if data is not None:
                return TuningReport(tune_rows(data, reading, parse(PilotTuning, keywords), runner))
            if unused := sorted(reading.model_fields_set) + ["metric"] * (metric is not None):
                raise Invalid(f"{unused[0]} is for a pilot's data, and a model was given.", unused[0])
            request = parse(ModelTuning, keywords)
            return TuningReport(tune_model(request, request.model, runner))


class TuningReport(Report):
    """The error of each design and estimator, and the design to deploy."""

    def __init__(self, result: TuningResult) -> None:
        self._result, self._notices = result, result.notices

    @cached_property
    def design(self) -> DesignReport:
        """The design that the advice names: `safe`, whose error counts the pilot's own."""
        return DesignReport(parse(DesignRequest, self._result.advised.design or self._result.design))

    @property
    def estimator(self) -> str:
        """The estimator whose rows to read when the main run is analysed: `dm`, `lm` or `dm_corrected`."""
        return self._result.advised.estimator

    @property
    def advice(self) -> str:
        """What to deploy, how to analyse it, and what to beware of."""
        return self._result.advice.text

    def to_dict(self) -> dict[str, Any]:
        """The whole tuning, as `POST /v1/tunings` gives it. Nothing is stored, so `design_id` is None."""
        return self._result.model_dump(mode="json")

    def to_arrow(self) -> pa.Table:
        """A row for each design and estimator, with `rmse_with_pilot_error`, `abs_bias`, `sd` and more."""
        rows = self.to_dict()["curve"]
        for row in rows:
            row["band_low"], row["band_high"] = row.pop("band") or (None, None)
        return arrow_table(rows, estimator=pa.string(), reason=pa.string(), eligible=pa.bool_())

    def plot(self) -> "Figure":
        """A Plotly figure of the error against `rho_t`, with a line for each estimator."""
        from plotly.graph_objects import Figure

        safe, curve = self._result.advised, [point for point in self._result.curve if point.eligible]
        inside = {point.rho_t for point in curve} == {1} and any(point.rho_within for point in curve)

        def place(point: Point | Best) -> float:
            return point.rho_within if inside and point.rho_within is not None else point.rho_t

        lines: dict[tuple[str, float | None], list[Point]] = {}
        for point in sorted(curve, key=place):
            if inside or point.rho_within in (None, safe.rho_within):
                lines.setdefault((point.estimator, None if inside else point.rho_within), []).append(point)
        plot = Figure(layout={"template": "simple_white"})
        for (estimator, within), points in lines.items():
            plot.add_scatter(
                name=estimator if within is None else f"{estimator}, rho_within {within:g}",
                x=[place(point) for point in points],
                y=[_error_of(point) for point in points],
                mode="lines+markers",
                line={
                    "color": COLOURS[ESTIMATORS.index(estimator)],
                    "dash": None if within is None else "dot",
                },
            )
        star = {"symbol": "star", "size": 16, "color": "black"}
        plot.add_scatter(name="Advised", x=[place(safe)], y=[_error_of(safe)], mode="markers", marker=star)
        # LM's error grows without bound as clusters come to mix alike, so DM's sets the range.
        highest = max(_error_of(point) for point in [p for p in curve if p.estimator != "lm"] or curve)
        axis = "inside groups (rho_within)" if inside else "(rho_t)"
        plot.update_xaxes(title=f"Mixing {axis}: 0 randomizes per unit, and 1 per cluster")
        return plot.update_yaxes(title=plot_text(self._error), range=[0, 1.1 * highest])

    @property
    def _error(self) -> str:
        objective, metric = self._result.objective, self._result.metric
        return f"RMSE{'' if objective == 'mean' else f' ({objective})'}{f' in {metric}' if metric else ''}"

    def _summary(self) -> Iterator[Block]:
        result, plan = self._result, self._result.plan
        how = f"{result.replications:,} replications" if result.replications else "the closed form"
        yield from (
            Paragraph(self.advice),
            *bullets(result.notices),
            Paragraph("Mixing and error", "heading"),
        )
        yield Paragraph(
            f"{self._error} for {plan.clusters:,} clusters of {plan.size_mean:.4g} units (mean), by {how}."
        )
        yield _curve_table(result)
        piloted = " It counts the pilot's own error." if result.metric else ""
        yield Paragraph(
            "rho_t is the mixing: 0 randomizes per unit, and 1 per cluster. Under each estimator is its "
            f"RMSE, with a * at the advised one.{piloted}"
        )
        if not all(point.eligible for point in result.curve):
            yield Paragraph("An x marks a design that leaves an arm empty too often.")
        if fragile := [case for case in result.sensitivity if case.regret > NEAR_BEST]:
            yield Paragraph("If the model is off", "heading")
            for case in fragile:
                yield Paragraph(f"{case.description}: {case.regret:.2f} times the least error", "bullet")


def _error_of(point: Point | Best) -> float:
    return point.loss_with_pilot_error or point.loss or 0


def _curve_table(result: TuningResult) -> TextTable:
    """A row for each design, with each estimator's error."""
    safe, rows = result.advised, dict[Candidate, dict[str, str]]()
    for point in result.curve:
        row = rows.setdefault(point.candidate, {"rho_t": f"{point.rho_t:g}"})
        if point.rho_within is not None:
            row["rho_within"] = f"{point.rho_within:g}"
        advised = (point.rho_t, point.rho_within, point.estimator) == (
            safe.rho_t,
            safe.rho_within,
            safe.estimator,
        )
        mark = "* " if advised else "" if point.eligible else "x "
        row[point.estimator] = mark + figure(point.loss and _error_of(point), safe.loss)
        if point.estimator == "dm":
            row["Bias of dm"] = figure(point.abs_bias, safe.loss)
            row["Coverage of dm"] = NOT_AVAILABLE if point.coverage is None else f"{point.coverage:.0%}"
    columns = ("rho_t", "rho_within", *ESTIMATORS, "Bias of dm", "Coverage of dm")
    headings = [name for name in columns if any(name in row for row in rows.values())]
    return TextTable(headings, [[row.get(name, "") for name in headings] for row in rows.values()])
