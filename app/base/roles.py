"""Who is calling, and what they may do."""

from dataclasses import dataclass
from typing import Literal

from mixwell.errors import Forbidden

Role = Literal["assign", "read", "analyst", "admin"]

# Who may do what each role may. `assign` sees salts and `read` sees results, so neither holds the other.
HOLDERS: dict[Role, tuple[Role, ...]] = {
    "assign": ("assign", "analyst", "admin"),
    "read": ("read", "analyst", "admin"),
    "analyst": ("analyst", "admin"),
    "admin": ("admin",),
}


@dataclass(frozen=True)
class Principal:
    """The holder of an API key."""

    key_id: str
    name: str
    role: Role

    def may(self, role: Role) -> bool:
        return self.role in HOLDERS[role]

    def require(self, role: Role) -> None:
        if not self.may(role):
            needed = " or ".join(HOLDERS[role])
            raise Forbidden(f"This key has the role {self.role}. Use a key with the role {needed}.")
