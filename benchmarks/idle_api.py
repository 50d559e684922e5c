"""The peer of `assign`: a FastAPI route that takes the same request and does no work."""

import sys

import uvicorn
from fastapi import FastAPI, Response
from pydantic import BaseModel

api = FastAPI()


class Body(BaseModel):
    cluster_id: str
    unit_ids: list[str]
    log: bool = True
    attributes: dict[str, object] | None = None


@api.post("/v1/experiments/{key}/assign")
async def assign(key: str, body: Body) -> Response:
    return Response(b'{"enrolled":true,"logged":false}', media_type="application/json")


if __name__ == "__main__":
    uvicorn.run(api, host="127.0.0.1", port=int(sys.argv[1]), access_log=False, log_level="error")
