"""Notices: plain words about a guess that was made or a figure that could mislead."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """`code` is for programs; `metric`, `arm` and `estimator` say which figures it qualifies."""

    code: str
    message: str
    metric: str | None = None
    arm: str | None = None
    estimator: str | None = None
