"""A tuning's result, laid out for a page."""

from collections.abc import Iterator
from dataclasses import dataclass

from app.dashboard import charts
from app.dashboard.sheets import Sheet, SheetColumn
from mixwell.api.tuning_schemas import TuningResult

_CURVE = (
    SheetColumn("rho_t", "rho_t", "short"),
    SheetColumn("rho_within", "rho_within", "short"),
    SheetColumn("estimator", "Estimator", "estimator"),
    SheetColumn("loss", "Objective", "number"),
    SheetColumn("rmse", "RMSE", "number"),
    SheetColumn("abs_bias", "Bias", "number"),
    SheetColumn("sd", "Noise", "number"),
    SheetColumn("band_low", "Band from", "number"),
    SheetColumn("band_high", "Band to", "number"),
    SheetColumn("coverage", "Coverage", "percent"),
    SheetColumn("win_share", "Wins", "percent"),
    SheetColumn("valid_rate", "Valid draws", "percent"),
    SheetColumn("eligible", "Eligible"),
    SheetColumn("reason", "Remark"),
)
_SENSITIVITY = (
    SheetColumn("description", "If"),
    SheetColumn("loss", "Chosen design's error", "number"),
    SheetColumn("best_loss", "Best design's", "number"),
    SheetColumn("regret", "Ratio", "number"),
    SheetColumn("rho_t", "Best rho_t", "short"),
    SheetColumn("rho_within", "Best rho_within", "short"),
    SheetColumn("estimator", "Best estimator", "estimator"),
)
_ARMS = (
    SheetColumn("arm", "Arm"),
    SheetColumn("effect", "Rollout effect", "number"),
    SheetColumn("bias", "Bias", "number"),
    SheetColumn("sd", "Noise", "number"),
    SheetColumn("rmse", "RMSE", "number"),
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
