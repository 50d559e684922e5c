from datetime import datetime

from pydantic import Field

from app.roles import Role
from app.schema import Reply, Request, example


class KeyRequest(Request):
    model_config = example({"role": "assign", "name": "player"})

    role: Role
    name: str | None = Field(
        default=None, min_length=1, max_length=100, description="Shown in records of actions."
    )


class ApiKey(Reply):
    id: str
    name: str
    role: Role
    created_at: datetime
    revoked_at: datetime | None


class NewApiKey(ApiKey):
    key: str = Field(description="Shown only here: the server keeps its hash.")
