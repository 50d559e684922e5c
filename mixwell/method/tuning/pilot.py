"""What tuning takes from a pilot: a model, its uncertainty, and the cluster sizes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from mixwell.errors import Invalid
from mixwell.method.arrays import Floats
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.model import FittedModel, fit_model, refit
from mixwell.method.estimation.options import MAX_COEFFICIENTS
from mixwell.method.estimation.slopes import Slopes
from mixwell.method.notice import Notice
from mixwell.method.runner import ProgressRange, Runner
from mixwell.method.tuning.model import Model, per_assigned_unit
from mixwell.method.tuning.plan import Sizes

_CLUSTERS_PER_COEFFICIENT = 10
_MISSING_SHARE = 0.02


@dataclass(frozen=True)
class FittedPilot:
    table: CellTable
    metric: str
    fitted: FittedModel
    apart: tuple[int, ...] | None = None  # each arm's group, if the pilot shows mixing only inside groups
    pooled: bool = False  # the arms share their slopes, since the pilot cannot identify their own

    @property
    def model(self) -> Model:
        return self._model(self.fitted.beta, self.fitted.delta, self.fitted.sigma2, self.fitted.tau2)

    @property
    def missing(self) -> float:
        """The share of units with no outcome, or 0 if that is too small to matter."""
        share = 1 - float(self.fitted.fit.gram.n.sum()) / self.table.units
        return share if share > _MISSING_SHARE else 0.0

    def _model(self, beta: Floats, delta: Floats, sigma2: float, tau2: float) -> Model:
        if self.missing:
            sigma2 = per_assigned_unit(sigma2, tau2, 1 - self.missing)
        return Model.stated(beta, delta, sigma2, tau2)

    @property
    def covariance(self) -> Floats:
        """(A, d, A, d) of the coefficients on the slopes' basis, without those of any covariates."""
        width = self.fitted.slopes.basis(len(self.table.arms)).shape[1]
        return self.fitted.covariance[:, :width, :, :width]

    @property
    def sizes(self) -> Sizes:
        values, counts = self.fitted.size_histogram.T
        return Sizes.of(values, counts.astype(np.float64))

    @property
    def notices(self) -> list[Notice]:
        gram, found = self.fitted.fit.gram, list(self._fallback_notices())
        thinnest, coefficients = int(gram.cells.min()), gram.xy.shape[-1]
        if not self.fitted.slopes.coupled and thinnest < _CLUSTERS_PER_COEFFICIENT * coefficients:
            message = (
                f"An arm of the pilot has {thinnest} clusters for {coefficients} coefficients. Noise in the "
                "slopes then looks like spillover, which favours a per-cluster test. Use a larger pilot, or "
                "fewer slopes: on groups or features of the arms, or shared by all arms."
            )
            found.append(Notice("thin_pilot", message, self.metric))
        if self.missing:
            message = (
                f"{self.missing:.0%} of the pilot's units have no outcome. The model's sigma2 was raised to "
                "allow for as many in the main run."
            )
            found.append(Notice("missing_outcomes", message, self.metric))
        return found

    @property
    def groups(self) -> list[list[str]]:
        """The arms in each group of `apart`."""
        pairs = list(zip(self.table.arms, self.apart or (), strict=False))
        return [[arm for arm, own in pairs if own == group] for group in dict.fromkeys(self.apart or ())]

    def _fallback_notices(self) -> Iterator[Notice]:
        if self.pooled:
            message = (
                "The pilot cannot identify each arm's own spillover slopes, so all arms were given the same "
                "slopes. That assumes that every arm feels its neighbours alike. Analyse the main run with "
                "shared slopes too."
            )
            yield Notice("slopes_shared", message, self.metric)
        if self.apart is not None:
            groups = "; ".join(", ".join(map(repr, group)) for group in self.groups)
            message = (
                f"The pilot identifies the spillover slopes only inside these groups of arms: {groups}. So "
                "only designs that keep the groups in separate clusters were compared, and the model's "
                "slopes between groups mean nothing."
            )
            yield Notice("slopes_within_groups", message, self.metric)

    def resample(self, resamples: int, seed: int, runner: Runner) -> list[Model]:
        """Refits to resampled clusters, without those that lost an arm."""
        refits = refit(self.table, self.metric, self.fitted, draws=resamples, seed=seed, runner=runner)
        return [
            self._model(refits.beta[i], refits.delta[i], float(refits.sigma2[i]), float(refits.tau2[i]))
            for i in np.flatnonzero(refits.complete & np.isfinite(refits.sigma2 + refits.tau2))
        ]


def fit_pilot(table: CellTable, metric: str, slopes: Slopes, runner: Runner) -> FittedPilot:
    """Fit the model. If the pilot cannot identify every slope, fall back to those that it can."""
    fitted = fit_model(table, metric, slopes, runner=ProgressRange(runner, 0, 0.7))
    gram = fitted.fit.gram
    if not fitted.identified.all() and gram.cells.sum() == gram.clusters:
        raise _unidentified(fitted, "it has no mixing (it is cluster-uniform), so no arm ever meets another")
    pilot = _identified_part(FittedPilot(table, metric, fitted))
    if pilot is None and not slopes.coupled:
        shared = replace(slopes, sharing="shared")
        if shared.basis(len(table.arms)).size <= MAX_COEFFICIENTS:
            pooled = fit_model(table, metric, shared, runner=ProgressRange(runner, 0.7, 1))
            pilot = _identified_part(FittedPilot(table, metric, pooled, pooled=True))
    if pilot is None:
        raise _unidentified(fitted, "the arms' shares vary too little between its clusters")
    if not pilot.fitted.sigma2 + pilot.fitted.tau2 > 0:
        raise Invalid(
            f"The model fits the pilot's {metric!r} exactly, which leaves no noise to estimate. Use a metric "
            "that varies, or a pilot with more clusters.",
            "pilot.metric",
        )
    return pilot


def _identified_part(pilot: FittedPilot) -> FittedPilot | None:
    """The pilot, with the groups of arms inside which it identifies every slope; None if there are none."""
    fitted = pilot.fitted
    if fitted.identified.all():
        return pilot
    basis = fitted.slopes.basis(len(fitted.arms))
    known = fitted.fit.estimable(basis[:, None] - basis)[0]  # [l, m] arm m's slope from itself to arm l
    count, groups = connected_components(known & known.T, directed=False)
    if not 1 < count < len(groups) or not known[groups[:, None] == groups].all():
        return None
    return replace(pilot, apart=tuple(groups.tolist()))


def _unidentified(fitted: FittedModel, why: str) -> Invalid:
    needed = max(100, _CLUSTERS_PER_COEFFICIENT * fitted.fit.gram.xy.size)
    return Invalid(
        f"This pilot cannot identify the spillover slopes: {why}. Run a pilot of {needed:,} clusters or more "
        "that mixes the arms to several degrees (rho_t 0.1, 0.5 and 0.9), or state a model.",
        "pilot",
    )
