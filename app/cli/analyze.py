"""`mixwell analyze`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.flags import (
    Sharing,
    VarianceChoice,
    one_or_many,
    parse_features,
    parse_groups,
    parse_metric,
    parse_numbers,
    print_report,
    with_file_flags,
)
from mixwell.data.options import DatasetOptions


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Analysis")


@with_file_flags
def analyze(
    file: Annotated[
        list[Path],
        typer.Argument(
            help="A row per unit or cell. Several files or a folder are one table.", show_default=False
        ),
    ],
    options: DatasetOptions,
    metric: Annotated[
        list[str] | None,
        typer.Option(
            help="A column, or a definition as JSON. By default, every numeric column.",
            rich_help_panel="Columns",
        ),
    ] = None,
    variance: Annotated[VarianceChoice, _option("The cluster-robust errors.")] = VarianceChoice.cr2,
    level: Annotated[float, _option("Two-sided: 0.05 gives 95% intervals.")] = 0.05,
    segment: Annotated[str | None, _option("Also give effects for each value of this column.")] = None,
    share: Annotated[
        list[str] | None, _option("An arm's intended share; give each.", metavar="ARM=SHARE")
    ] = None,
    group: Annotated[
        list[str] | None, _option("Put a slope on this group's share.", metavar="NAME=ARM,…")
    ] = None,
    feature: Annotated[
        list[str] | None, _option("Put a slope on this feature.", metavar="NAME=ARM:VALUE,…")
    ] = None,
    sharing: Annotated[Sharing, _option("Whether the arms share their slopes.")] = Sharing.per_arm,
    always_valid: Annotated[
        int | None, _option("Give intervals that allow polling, for this planned size.", metavar="CLUSTERS")
    ] = None,
    pilot: Annotated[Path | None, _option("A pilot's file, read alike. Adds corrected DM.")] = None,
    different_clusters: Annotated[
        bool, _option("Ids in both files are not the same clusters.", "--different-clusters")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole analysis as JSON.")] = False,
) -> None:
    """Estimate each arm's rollout effect from a file, with no server."""
    from app.base.settings import load_settings
    from mixwell.api.analysis import AnalysisOptions, analyse_rows
    from mixwell.api.public.calls import progress_bar
    from mixwell.api.public.effects import AnalysisReport
    from mixwell.api.schema import validate

    slopes = {"groups": parse_groups(group), "features": parse_features(feature), "sharing": sharing.value}
    fields = {
        "metrics": [parse_metric(text) for text in metric or ()] or None,
        "always_valid": None if always_valid is None else {"planned_clusters": always_valid},
        "variance": variance.value,
        "level": level,
        "segment": segment,
        "slopes": slopes,
        "shares": parse_numbers(share, "--share") or None,
    }
    asked, limits = validate(AnalysisOptions, fields), load_settings().file_limits
    with progress_bar("Analysing") as runner:
        analysis = analyse_rows(
            one_or_many(file), options, asked, runner, None, pilot, different_clusters, limits
        )
    print_report(AnalysisReport(analysis, watched=always_valid is not None), as_json)
