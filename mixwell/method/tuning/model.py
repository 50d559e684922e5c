"""The working model that a design is tuned for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mixwell.errors import Invalid
from mixwell.method.arrays import Floats


@dataclass(frozen=True, eq=False)
class Model:
    """Y = θ_m·p + u + e for a unit of arm m in a cluster with shares p; Var u = tau2 and Var e = sigma2."""

    theta: Floats  # (A, A) own arm by the arm that the cluster's units have
    sigma2: float
    tau2: float

    @classmethod
    def stated(
        cls,
        beta: Sequence[float] | Floats,
        delta: Sequence[Sequence[float]] | Floats,
        sigma2: float,
        tau2: float,
    ) -> Self:
        """From an intercept per arm and its slopes on the share of each arm but control."""
        arms = len(beta)
        if len(delta) != arms or any(len(row) != arms - 1 for row in delta):
            raise Invalid(
                f"delta needs {arms} rows, one for each own arm, of {arms - 1} slopes, one for the share of "
                "each arm but control.",
                "model.delta",
            )
        slopes = np.pad(np.array(delta, dtype=np.float64), ((0, 0), (1, 0)))
        return cls(np.array(beta, dtype=np.float64)[:, None] + slopes, sigma2, tau2)

    @property
    def beta(self) -> Floats:
        return self.theta[:, 0]

    @property
    def delta(self) -> Floats:
        return self.theta[:, 1:] - self.theta[:, :1]

    @property
    def effects(self) -> Floats:
        """(A - 1,) the rollout effects."""
        return np.diag(self.theta)[1:] - float(self.theta[0, 0])

    @property
    def spillover(self) -> Floats:
        """(A, A) θ less each arm's mean under rollout. Errors depend on θ only through this."""
        return self.theta - np.diag(self.theta)[:, None]


def variance_components(
    sigma2: float | None = None,
    tau2: float | None = None,
    variance: float | None = None,
    rho_u: float | None = None,
) -> tuple[float, float]:
    """(sigma2, tau2) from the two themselves, or from rho_u with the total variance or with sigma2."""
    if sigma2 is not None and tau2 is not None and variance is None and rho_u is None:
        parts = sigma2, tau2
    elif variance is not None and rho_u is not None and sigma2 is None and tau2 is None:
        parts = variance * (1 - rho_u), variance * rho_u
    elif sigma2 is not None and rho_u is not None and rho_u < 1 and variance is None and tau2 is None:
        parts = sigma2, sigma2 * rho_u / (1 - rho_u)
    else:
        raise Invalid(
            "State the noise in one way: sigma2 with tau2, variance with rho_u, or sigma2 with a rho_u "
            "below 1.",
            "model",
        )
    if sum(parts) <= 0:
        raise Invalid("The outcomes have no noise at all. Give a variance above 0.", "model")
    return parts


def per_assigned_unit(sigma2: float, tau2: float, observed: float) -> float:
    """The sigma2 that gives all assigned units the precision of the share of them that has an outcome."""
    return (sigma2 + tau2) / observed - tau2
