"""What pages call a cluster and a unit, and plain words for how a design mixes them."""

import re

from app.dashboard import formats


class Vocabulary:
    """Each word is given as "session", or with its plural as "person/people"."""

    def __init__(self, cluster: str = "cluster", unit: str = "unit") -> None:
        self.cluster, self.clusters = _forms(cluster)
        self.unit, self.units = _forms(unit)
        self.Cluster, self.Clusters, self.Unit, self.Units = (
            word[:1].upper() + word[1:] for word in (self.cluster, self.clusters, self.unit, self.units)
        )

    @property
    def renamed(self) -> bool:
        return (self.cluster, self.unit) != ("cluster", "unit")

    def mixing(self, rho_t: float) -> str:
        """A design in a few words, such as "per session" or "40% mixing"."""
        if rho_t >= 0.9995:
            return f"per {self.cluster}"
        return f"per {self.unit}" if rho_t <= 0.0005 else f"{formats.percent(1 - rho_t)} mixing"


def _forms(term: str) -> tuple[str, str]:
    one, _, many = (part.strip() for part in term.partition("/"))
    if many:
        return one, many
    if re.search("[^aeiou]y$", one):
        return one, f"{one[:-1]}ies"
    return one, one + ("es" if one.endswith(("s", "x", "z", "ch", "sh")) else "s")
