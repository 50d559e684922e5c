"""`mixwell.design`, and its report."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from mixwell.api.design import Design, DesignRequest, build_design, describe_library
from mixwell.api.public.calls import check_keywords, parse, python_errors
from mixwell.api.public.report import COLOURS, Block, Paragraph, Report, TextTable, arrow_table, plot_text
from mixwell.errors import Invalid

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_BARS = 200


def design(
    arms: Sequence[str],
    *,
    rho_t: float | Sequence[float] | None = None,
    kappa: float | Sequence[float] | None = None,
    alpha: float | Sequence[float] | None = None,
    library: Mapping[str, Any] | None = None,
    weights: Sequence[float] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    rho_within: float | None = None,
    library_size: int | None = None,
    seed: int = 0,
    name: str | None = None,
    **unknown: Any,
) -> "DesignReport":
    """Make a design: each cluster draws a mix of the arms, and its units draw their arms from that mix.

    Give one of `rho_t`, `kappa`, `alpha` and `library`. A list of values makes a pilot, whose clusters
    are split over them.

    Args:
        arms: The arms' names. The first is control.
        rho_t: How alike the arms of a cluster's units are: 0 randomizes units, and 1 whole clusters.
        kappa: The same as a Dirichlet concentration, 1 / rho_t − 1.
        alpha: `kappa` over the number of arms.
        library: Mixes of your own, as `{"vectors": [[0.9, 0.1], [0.1, 0.9]], "weights": [1, 1]}`.
        weights: The arms' relative shares. Equal by default.
        groups: Arms that spill over alike, by the name of the group. `rho_t` then acts between groups.
        rho_within: The correlation inside each group.
        library_size: The mixes for each value of `rho_t`. By default it grows with the arms.
        seed: The same arguments and seed give the same design.
        name: A name to find it by on a server.

    Returns:
        The design, which `connect(url, key).deploy` takes.

    Raises:
        Invalid: An argument is wrong, or two contradict each other.

    Example:
        >>> import mixwell
        >>> design = mixwell.design(["control", "low", "high"], rho_t=0.6, weights=[2, 1, 1])
        >>> design.to_pandas()["share"].round(3).tolist()
        [0.5, 0.25, 0.25]
    """
    keywords = dict(locals())
    with python_errors():
        check_keywords("design", unknown, DesignRequest.model_fields)
        return DesignReport(parse(DesignRequest, keywords))


class DesignReport(Report):
    """A design that is ready to deploy, from `design` or from a tuning."""

    def __init__(self, request: DesignRequest) -> None:
        self._request, self._design = request, build_design(request)

    @property
    def arms(self) -> list[str]:
        """The arms, control first."""
        return list(self._design.arms)

    @property
    def rho_t(self) -> float:
        """The correlation between the arms of two units in one cluster, pooled over the arms."""
        return self._design.library.rho_t

    @property
    def request(self) -> dict[str, Any]:
        """The body of `POST /v1/designs` that makes this design. `mixwell.design(**request)` does too."""
        return self._request.model_dump(exclude_none=True)

    def to_dict(self) -> dict[str, Any]:
        """The design with its library of mixes, as `POST /v1/designs` gives it, less `created_at`."""
        built = self._design
        library, moments = describe_library(built.library)
        return {
            "id": built.id,
            "name": self._request.name,
            "arms": self.arms,
            "request": copy.deepcopy(built.request),
            "pooled_rho_t": self.rho_t,
            "library": library.model_dump(),
            "moments": moments.model_dump(),
        }

    def to_arrow(self) -> pa.Table:
        """A row for each arm, with its `share` of units and its own `rho_t`."""
        library = self._design.library
        rows = zip(self.arms, library.shares, library.correlations, strict=True)
        return arrow_table([{"arm": a, "share": s, "rho_t": r} for a, s, r in rows], arm=pa.string())

    def plot(self) -> "Figure":
        """A Plotly figure of the mixes that clusters get, side by side."""
        from plotly.graph_objects import Figure

        library, places = self._design.library, (np.arange(_BARS) + 0.5) / _BARS
        vectors = library.vectors
        order = np.lexsort((-vectors.max(axis=1), vectors.argmax(axis=1), library.components))
        shown = vectors[order[np.searchsorted(np.cumsum(library.weights[order]), places)]]
        plot = Figure(layout={"barmode": "stack", "bargap": 0, "template": "simple_white"})
        for arm, chances in zip(self.arms, shown.T, strict=True):
            plot.add_bar(name=plot_text(arm), x=places, y=chances, marker_line_width=0)
        plot.update_xaxes(title="Clusters, sorted by their mix", tickformat=".0%")
        plot.update_yaxes(title="A unit's chance of each arm", tickformat=".0%")
        return plot.update_layout(colorway=["#5b6470", *COLOURS])

    def _summary(self) -> Iterator[Block]:
        mixes = len(self._design.library.weights)
        mixing = {0.0: "mixes the arms fully", 1.0: "randomizes per cluster"}.get(
            round(self.rho_t, 4), "mixes the arms partly"
        )
        yield Paragraph(
            f"{self._request.name or 'This design'} {mixing} (rho_t {round(self.rho_t, 4):.3g}). "
            f"Each cluster draws one of {mixes:,} mixes."
        )
        rows = self.to_arrow().to_pylist()
        yield TextTable(
            ("Arm", "Share", "rho_t"), [(r["arm"], f"{r['share']:.1%}", f"{r['rho_t']:.3f}") for r in rows]
        )


def built_design(given: object) -> Design:
    """The library behind a `design` argument."""
    if not isinstance(given, DesignReport):
        raise Invalid("design takes what mixwell.design() returns, or a tuning's design.", "design")
    return given._design
