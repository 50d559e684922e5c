"""A tuning's result, laid out for a page."""

from collections.abc import Iterator
from dataclasses import dataclass

from app.dashboard import charts
from app.dashboard.sheets import Column, Sheet
from app.tunings.schemas import TuningResult

_CURVE = (
    Column("rho_t", "rho_t", "short"),
    Column("rho_within", "rho_within", "short"),
    Column("estimator", "Estimator", "estimator"),
    Column("loss", "Objective", "number"),
    Column("rmse", "RMSE", "number"),
    Column("abs_bias", "Bias", "number"),
    Column("sd", "Noise", "number"),
    Column("band_low", "Band from", "number"),
    Column("band_high", "Band to", "number"),
    Column("coverage", "Coverage", "percent"),
    Column("win_share", "Wins", "percent"),
    Column("valid_rate", "Valid draws", "percent"),
    Column("eligible", "Eligible"),
    Column("reason", "Remark"),
)
_SENSITIVITY = (
    Column("description", "If"),
    Column("loss", "Chosen design's error", "number"),
    Column("best_loss", "Best design's", "number"),
    Column("regret", "Ratio", "number"),
    Column("rho_t", "Best rho_t", "short"),
    Column("rho_within", "Best rho_within", "short"),
    Column("estimator", "Best estimator", "estimator"),
)
_ARMS = (
    Column("arm", "Arm"),
    Column("effect", "Rollout effect", "number"),
    Column("bias", "Bias", "number"),
    Column("sd", "Noise", "number"),
    Column("rmse", "RMSE", "number"),
)


@dataclass(frozen=True)
class TradeOff:
    result: TuningResult

    @property
    def figure(self) -> charts.Figure:
        return charts.trade_off(self.result)

    @property
    def splits(self) -> list[tuple[str, charts.Figure]]:
        return charts.splits(self.result)

    @property
    def sheets(self) -> Iterator[Sheet]:
        points = [
            vars(point) | dict(zip(("band_low", "band_high"), point.band or (None, None), strict=True))
            for point in self.result.curve
        ]
        yield Sheet(
            "curve", "Every candidate", _CURVE, [[p[column.name] for column in _CURVE] for p in points]
        )
        yield Sheet.of("sensitivity", "Sensitivity", _SENSITIVITY, self.result.sensitivity)
        yield Sheet.of("errors", "Each arm under the chosen design", _ARMS, self.result.effects)
