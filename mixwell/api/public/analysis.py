"""`mixwell.analyze`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from mixwell.api.analysis import AnalysisOptions, analyse_rows
from mixwell.api.public.calls import as_list, as_text, check_keywords, parse, progress_bar, python_errors
from mixwell.api.public.design import DesignReport, built_design
from mixwell.api.public.effects import AnalysisReport
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.metric import Metric

MetricArgument = str | Metric | Mapping[str, Any]

_RENAMED = {"metric": "metrics", "design_id": "design", "pilot.different_clusters": "different_clusters"}


def analyze(
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    arm: str | None = None,
    control: str | int | None = None,
    metrics: MetricArgument | Sequence[MetricArgument] | None = None,
    segment: str | None = None,
    variance: Literal["cr2", "hc1"] = "cr2",
    level: float = 0.05,
    slopes: Mapping[str, Any] | None = None,
    shares: Mapping[str, float] | Sequence[float] | None = None,
    always_valid: bool | int | Mapping[str, int] | None = None,
    design: DesignReport | None = None,
    pilot: Any = None,
    different_clusters: bool = False,
    progress: bool = True,
    **reading: Any,
) -> AnalysisReport:
    """Estimate what each arm would change if every unit got it, with errors that allow for clusters.

    Args:
        data: A row for each unit: a pandas, Polars or Arrow table, a DuckDB relation, a `Query`, or the
            path of a file or a folder, or a list of paths.
        cluster: The column of cluster ids, if its name is not a usual one such as `session_id`. With
            several columns, each combination of their values is a cluster.
        arm: The column of arms, if its name is not a usual one such as `variant`.
        control: The arm to compare with, unless one is plainly control.
        metrics: Columns of outcomes, or definitions as `Metric` or dictionaries. By default, every
            numeric column.
        segment: Also give effects for each value of this column, which has one value in each cluster.
        variance: The cluster-robust errors. `"cr2"` corrects for few or unequal clusters.
        level: Two-sided: 0.05 gives 95% intervals.
        slopes: Fewer spillover slopes for LM, such as `{"groups": {"heavy": ["a", "b"]}}`.
        shares: The arms' intended shares, by arm, for the sample-ratio check.
        always_valid: Adds intervals that hold however often you look. Give the planned clusters, as a
            number or as `{"planned_clusters": n}`; True stands for 5,000.
        design: The design that assigned the arms, in place of `shares`.
        pilot: Data of an earlier experiment on other clusters, read alike. Adds `dm_corrected`.
        different_clusters: States that ids found in both `data` and `pilot` are not the same clusters.
        progress: Whether long work shows a bar, in a notebook or on a terminal.
        **reading: How to read the data, such as `decimal="comma"`, `missing=[-999]` or `sheet="Results"`.

    Returns:
        The effects by two estimators. DM, the difference in means, is biased where arms mix within a
        cluster and spill over. LM, the linear model, removes that bias and is noisier.

    Raises:
        Invalid: An argument is wrong, or the data can be read in two ways. The message says what to set.

    Example:
        >>> import mixwell
        >>> result = mixwell.analyze(mixwell.sample_data(), cluster="session_id", metrics=["stalls"])
        >>> result.to_pandas()[["metric", "arm", "estimator"]]
           metric   arm estimator
        0  stalls  high        dm
        1  stalls  high        lm
        2  stalls   low        dm
        3  stalls   low        lm
    """
    keywords = {**locals(), **reading}
    with python_errors(_RENAMED):
        check_keywords("analyze", reading, {*analyze.__annotations__, *DatasetOptions.model_fields})
        if metrics is not None and "metric" in reading:
            raise Invalid("metric and metrics are the same argument. Give one of them.", "metrics")
        if design is not None and shares is not None:
            raise Invalid("Give one of design and shares, since a design has its own shares.", "shares")
        named = as_text(as_list(reading.get("metric", metrics)))
        keywords |= {"metrics": named, "segment": as_text(segment), "metric": None}
        if isinstance(always_valid, bool):
            keywords["always_valid"] = {} if always_valid else None
        elif isinstance(always_valid, int):
            keywords["always_valid"] = {"planned_clusters": always_valid}
        asked, options = parse(AnalysisOptions, keywords), reading_options(keywords)
        with progress_bar("Analysing", progress) as runner:
            deployed = None if design is None else built_design(design)
            found = analyse_rows(data, options, asked, runner, deployed, pilot, different_clusters)
    return AnalysisReport(found, watched=asked.always_valid is not None)


def reading_options(keywords: Mapping[str, Any]) -> DatasetOptions:
    """Python's own values are accepted too, such as `control=0` and `missing=-999`."""
    lists = {name: as_list(keywords.get(name)) for name in ("missing", "skip_lines", "keep_lines")}
    given = {**keywords, **lists}
    names = {name: as_text(given.get(name)) for name in ("cluster", "unit", "arm", "control", "missing")}
    return parse(DatasetOptions, given | names)
