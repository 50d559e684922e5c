"""Turning analyses and stated results into points of the space, with the covariance of their errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sqlalchemy import Connection

from app.analysis.suggestions.schemas import MAX_OBSERVED, AnalysisRef, Config, SuggestionRequest
from app.analysis.tunings.service import finished_analysis
from app.experiments import service as experiments
from mixwell.api.goals import GoalRequest
from mixwell.data.files.names import listed
from mixwell.errors import Invalid, TooLarge
from mixwell.method.arrays import Floats
from mixwell.method.decision.rule import Goal
from mixwell.method.decision.space import Space
from mixwell.method.decision.surrogate import ObservedEffects
from mixwell.method.estimation.results import Analysis, Estimator, MetricResult
from mixwell.method.metric import Metric, as_metric
from mixwell.method.notice import Notice

_FARTHEST = 100  # widths of a parameter's range
_HARMLESS = {"covariates", "direction", "description"}


@dataclass(frozen=True)
class TriedConfig:
    arm: str | None
    config: Config
    point: Floats


@dataclass
class PastResults:
    """What is known so far. Each metric has a block of correlated errors for each source."""

    space: Space
    goal: Goal
    control: str = "control"
    control_config: Config | None = None
    definitions: dict[str, Metric] = field(default_factory=dict)
    tried: list[TriedConfig] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    _blocks: dict[str, list[ObservedEffects]] = field(default_factory=dict)

    def locate(self, arm: str | None, config: Config, place: str) -> Floats:
        self.tried.append(TriedConfig(arm, config, point_of(self.space, config, place)))
        if len(self.tried) > MAX_OBSERVED + 1:
            raise TooLarge(
                f"The limit is {MAX_OBSERVED} observed configurations. Leave out the oldest.", "analyses"
            )
        return self.tried[-1].point

    def add(self, metric: str, points: list[Floats], effects: list[float], covariance: Floats) -> None:
        if points:
            self._blocks.setdefault(metric, []).append(
                ObservedEffects(np.array(points), np.array(effects), covariance)
            )

    def observed(self, metric: str) -> ObservedEffects:
        blocks = self._blocks.get(metric, [])
        if sum(len(block.effects) for block in blocks) < 2:
            raise Invalid(f"{metric!r} has fewer than two effects with an error. Give more data.", "goal")
        return ObservedEffects(
            np.vstack([block.points for block in blocks]),
            np.concatenate([block.effects for block in blocks]),
            block_diag(*(block.covariance for block in blocks)),
        )

    def add_analysis(
        self, analysis: Analysis, configs: Mapping[str, Config], estimator: Estimator, place: str
    ) -> None:
        control, *arms = analysis.arms
        self._set_control(control, configs.get(control, {}), place)
        points = [self.locate(arm, configs.get(arm, {}), f"{place}.configs.{arm}") for arm in arms]
        for metric in self.goal.metrics:
            result = analysis.metrics.get(metric)
            if result is None or estimator not in result.covariance:
                raise Invalid(
                    f"{place} has no {estimator} effects on {metric!r}. It has the metrics "
                    f"{listed(analysis.metrics)}; analyse again with this one.",
                    place,
                )
            self._check_definition(metric, result, place)
            kept, effects, covariance = _effects(result, estimator, self.goal.in_percent(metric))
            self.add(metric, [points[index] for index in kept], effects, covariance)
            if lost := [arm for index, arm in enumerate(arms) if index not in kept]:
                message = f"In {place}, these arms have no usable effect and are left out: {listed(lost)}."
                self.notices.append(Notice("arms_left_out", message, metric))
        if analysis.mixed and estimator == "dm":
            message = f"Clusters mixed the arms in {place}, so spillover may bias predictions. Validate them."
            self.notices.append(Notice("screening_only", message))
        if analysis.checks.sample_ratio.passed is False:
            message = f"{place} failed its sample-ratio check, so its effects may be wrong."
            self.notices.append(Notice("sample_ratio", message))

        if analysis.checks.cluster_size.passed is False:
            message = (
                f"In {place}, {listed(analysis.checks.cluster_size.arms)} changed the units per cluster, "
                "so a gain per unit may be a loss in all. Add a guardrail on a per-cluster metric."
            )
            self.notices.append(Notice("cluster_size", message))

    def _check_definition(self, name: str, result: MetricResult, place: str) -> None:
        """Effects can be pooled only if they measure the same thing. Covariates change only their errors."""
        metric = Metric(**result.definition) if result.definition else as_metric(name)
        first = self.definitions.setdefault(name, metric)
        if first.model_dump(exclude=_HARMLESS) != metric.model_dump(exclude=_HARMLESS):
            raise Invalid(
                f"{place} defines {name!r} as {metric!r}, but the goal or an earlier analysis as {first!r}. "
                "Analyse again with that definition.",
                place,
            )

    def _set_control(self, arm: str, config: Config, place: str) -> None:
        """Control is a point of the space only if it has all the parameters."""
        names, known = [parameter.name for parameter in self.space.parameters], self.control_config
        self.control = arm
        if all(name in config for name in names):
            if known is not None and any(known.get(name) != config[name] for name in names):
                raise Invalid(
                    f"{place} has another control, so its effects cannot be compared. Leave it out.", place
                )
            self.control_config = config


def point_of(space: Space, config: Mapping[str, Any], place: str) -> Floats:
    for parameter in space.parameters:
        value = config.get(parameter.name)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise Invalid(f"{place} needs a number for the parameter {parameter.name!r}. Give one.", place)
        usable = abs(value) <= 1e30 and (value > 0 or not parameter.log)
        if not usable or abs(parameter.to_unit(np.array([float(value)]))[0]) > _FARTHEST:
            raise Invalid(f"{place} has {parameter.name!r} far outside its range. Check its units.", place)
    return space.point(config)


def gather(conn: Connection, request: SuggestionRequest, goal: GoalRequest) -> PastResults:
    defined = {metric.name: metric for metric in goal.metrics if isinstance(metric, Metric)}
    evidence = PastResults(request.space, goal.goal, control_config=request.control, definitions=defined)
    for index, reference in enumerate(request.analyses):
        place = f"analyses[{index}]"
        evidence.add_analysis(*_load(conn, reference, place), reference.estimator, place)
    for index, observation in enumerate(request.observations):
        point = evidence.locate(None, observation.config, f"observations[{index}].config")
        for metric, effect in observation.effects.items():
            evidence.add(metric, [point], [effect.estimate], np.array([[effect.se**2]]))
    if evidence.control_config is not None:  # its effect against itself is exactly zero
        point = evidence.locate(evidence.control, evidence.control_config, "control")
        for metric in evidence.goal.metrics:
            evidence.add(metric, [point], [0.0], np.zeros((1, 1)))
    return evidence


def _load(conn: Connection, reference: AnalysisRef, place: str) -> tuple[Analysis, Mapping[str, Config]]:
    asked, analysis = finished_analysis(conn, reference.job_id, f"{place}.job_id")
    configs = reference.configs
    if configs is None:
        configs = experiments.get(conn, asked["experiment"]).configs if asked.get("experiment") else {}
    return analysis, configs


def _effects(
    result: MetricResult, estimator: Estimator, percent: bool
) -> tuple[list[int], list[float], Floats]:
    """The arms that have figures, their effects, and the covariance that sharing a control gives them."""
    rows = [effect for effect in result.effects if effect.estimator == estimator]
    figures = [effect.percent if percent else effect for effect in rows]
    values = np.array(
        [(figure.estimate, figure.guarded_se or figure.se) for figure in figures], dtype=np.float64
    )
    values[[effect.uneven_missing for effect in rows]] = np.nan  # the units that remain are not comparable
    covariance = np.array(result.covariance[estimator], dtype=np.float64)
    kept = np.flatnonzero(np.isfinite(values).all(axis=1) & np.isfinite(np.diag(covariance)))
    covariance, errors = np.nan_to_num(covariance[np.ix_(kept, kept)]), values[kept, 1]
    # Guarded errors and percent changes differ in scale, and have very nearly the correlation of the effects.
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    rescale = errors / np.where(sd > 0, sd, math.inf)
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(rescale, rescale))
    # Where some of LM's effects fell back to DM, the pieces need not fit together as a covariance must.
    return kept.tolist(), values[kept, 0].tolist(), (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
