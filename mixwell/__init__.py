"""Design, tune and analyse experiments whose units affect each other.

>>> import mixwell
>>> result = mixwell.analyze(mixwell.sample_data(), metrics=["stalls"])
>>> result.to_arrow()["arm"].to_pylist()
['high', 'high', 'low', 'low']
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"

__all__ = [
    "AnalysisReport",
    "Conflict",
    "Connection",
    "DesignReport",
    "Forbidden",
    "HistoryReport",
    "Invalid",
    "Metric",
    "MixwellError",
    "NotFound",
    "Notice",
    "Overloaded",
    "PlanReport",
    "PowerReport",
    "Query",
    "TooLarge",
    "TuningReport",
    "Unauthenticated",
    "Unavailable",
    "analyze",
    "connect",
    "design",
    "plan",
    "power",
    "sample_data",
    "tune",
]

from mixwell.errors import (
    Conflict,
    Forbidden,
    Invalid,
    MixwellError,
    NotFound,
    Overloaded,
    TooLarge,
    Unauthenticated,
    Unavailable,
)

# These are imported on first use, since SciPy, Arrow and DuckDB take a second or two to load.
_MODULES = {
    "AnalysisReport": "api.public.effects",
    "analyze": "api.public.analysis",
    "Connection": "api.public.connection",
    "connect": "api.public.connection",
    "DesignReport": "api.public.design",
    "design": "api.public.design",
    "HistoryReport": "api.public.history",
    "PlanReport": "api.public.plan",
    "plan": "api.public.plan",
    "PowerReport": "api.public.power",
    "power": "api.public.power",
    "sample_data": "api.public.sample",
    "TuningReport": "api.public.tuning",
    "tune": "api.public.tuning",
    "Query": "data.warehouse.query",
    "Metric": "method.metric",
    "Notice": "method.notice",
}

if TYPE_CHECKING:
    from mixwell.api.public.analysis import analyze
    from mixwell.api.public.connection import Connection, connect
    from mixwell.api.public.design import DesignReport, design
    from mixwell.api.public.effects import AnalysisReport
    from mixwell.api.public.history import HistoryReport
    from mixwell.api.public.plan import PlanReport, plan
    from mixwell.api.public.power import PowerReport, power
    from mixwell.api.public.sample import sample_data
    from mixwell.api.public.tuning import TuningReport, tune
    from mixwell.data.warehouse.query import Query
    from mixwell.method.metric import Metric
    from mixwell.method.notice import Notice
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'mixwell' has no attribute {name!r}")
        return getattr(importlib.import_module(f"mixwell.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
