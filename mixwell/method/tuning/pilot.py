"""What tuning takes from a pilot: a model, its uncertainty, and the cluster sizes."""

from dataclasses import dataclass

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.model import FittedModel, fit_model, refit
from mixwell.method.estimation.slopes import Slopes
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes

_CLUSTERS_PER_COEFFICIENT = 10
_MISSING_SHARE = 0.02


@dataclass(frozen=True)
class FittedPilot:
    table: CellTable
    metric: str
    fitted: FittedModel

    @property
    def model(self) -> Model:
        return Model.stated(self.fitted.beta, self.fitted.delta, self.fitted.sigma2, self.fitted.tau2)

    @property
    def sizes(self) -> Sizes:
        values, counts = self.fitted.size_histogram.T
        return Sizes.of(values, counts.astype(np.float64))

    @property
    def notices(self) -> list[Notice]:
        gram, found = self.fitted.fit.gram, []
        thinnest, coefficients = int(gram.cells.min()), gram.xy.shape[-1]
        if not self.fitted.slopes.coupled and thinnest < _CLUSTERS_PER_COEFFICIENT * coefficients:
            message = (
                f"An arm of the pilot has {thinnest} clusters for {coefficients} coefficients. Noise in the "
                "slopes then looks like spillover, which favours cluster-uniform. Use a larger pilot, or "
                "fewer slopes: on groups or features of the arms, or shared by all arms."
            )
            found.append(Notice("thin_pilot", message, self.metric))
        if (missing := 1 - float(gram.n.sum()) / self.table.units) > _MISSING_SHARE:
            message = (
                f"{missing:.0%} of the pilot's units have no outcome. The errors here are for a run in which "
                "every unit has one, so they are on the low side."
            )
            found.append(Notice("missing_outcomes", message, self.metric))
        return found

    def resample(self, resamples: int, seed: int, runner: Runner) -> list[Model]:
        """Refits to resampled clusters, without those that lost an arm."""
        refits = refit(self.table, self.metric, self.fitted, draws=resamples, seed=seed, runner=runner)
        return [
            Model.stated(refits.beta[i], refits.delta[i], float(refits.sigma2[i]), float(refits.tau2[i]))
            for i in np.flatnonzero(refits.complete & np.isfinite(refits.sigma2 + refits.tau2))
        ]


def fit_pilot(table: CellTable, metric: str, slopes: Slopes, runner: Runner) -> FittedPilot:
    """Fit the model, and refuse a pilot that cannot tell what mixing arms would do."""
    fitted = fit_model(table, metric, slopes, runner=runner)
    if not fitted.identified.all():
        raise _unidentified(fitted)
    if not fitted.sigma2 + fitted.tau2 > 0:
        raise Invalid(
            f"The model fits the pilot's {metric!r} exactly, which leaves no noise to estimate. Use a metric "
            "that varies, or a pilot with more clusters.",
            "pilot.metric",
        )
    return FittedPilot(table, metric, fitted)


def _unidentified(fitted: FittedModel) -> Invalid:
    gram = fitted.fit.gram
    needed = max(100, _CLUSTERS_PER_COEFFICIENT * gram.xy.size)
    rerun = f"Run a pilot of {needed:,} clusters or more, on a design with a rho_t of 0.1, 0.5 and 0.9"
    if gram.cells.sum() == gram.clusters:
        return Invalid(
            "This pilot cannot identify the spillover slopes: it is cluster-uniform, so no cluster shows "
            f"what one arm does to another. {rerun}, or state a model.",
            "pilot",
        )
    own, other = np.argwhere(~fitted.identified)[0]
    return Invalid(
        f"This pilot cannot identify {int((~fitted.identified).sum())} of the spillover slopes, such as that "
        f"of {fitted.arms[own]!r} on the share of {fitted.arms[other + 1]!r}: the shares vary too little.",
        "pilot",
        Remedy(
            rerun + "; or fit fewer slopes, with {} or {}.",
            Option("slopes.groups"),
            Option("slopes.features"),
        ),
    )
