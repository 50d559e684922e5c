from typing import Annotated

from fastapi import Query, Request
from starlette.concurrency import run_in_threadpool

from app.analysis.datasets import service
from app.analysis.datasets.service import Dataset, Upload
from app.base.db.paging import Page, Paging
from app.base.web.route import UseRuntime, allow, api_router
from app.base.web.uploads import FILE_CONTENT, receive_file
from mixwell.data.preview import Preview

router = api_router("Datasets")

_TAKES_A_FILE = {**allow("analyst"), "requestBody": {"required": True, "content": FILE_CONTENT}}


@router.post("/datasets", status_code=201, openapi_extra=_TAKES_A_FILE)
async def create_dataset(
    options: Annotated[Upload, Query()], request: Request, runtime: UseRuntime
) -> Dataset:
    """Send a table, such as CSV, JSON, Parquet or a workbook, packed or not, as the body or in a form.

    A row is a unit, or a cell from a warehouse. Options left out are guessed, and `notices` says how.
    Each unit's numbers, and its text with few values, are kept so that metrics can be defined later.
    """
    with runtime.scratch() as scratch:
        filename, options = await receive_file(request, scratch / "upload", options)
        name = options.name or (filename and filename[:200])
        return await run_in_threadpool(service.create, runtime, scratch / "upload", options, name)


@router.post("/datasets/preview", openapi_extra=_TAKES_A_FILE)
async def preview_dataset(
    options: Annotated[Upload, Query()], request: Request, runtime: UseRuntime
) -> Preview:
    """See how a file would be read, or what stands in the way. Nothing is stored."""
    with runtime.scratch() as scratch:
        _, options = await receive_file(request, scratch / "upload", options)
        return await run_in_threadpool(service.preview, runtime, scratch / "upload", options)


@router.get("/datasets", openapi_extra=allow("read"))
def list_datasets(paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[Dataset]:
    with runtime.db.read() as conn:
        return service.list_datasets(conn, paging)


@router.get("/datasets/{id}", openapi_extra=allow("read"))
def get_dataset(id: str, runtime: UseRuntime) -> Dataset:
    with runtime.db.read() as conn:
        return service.get(conn, id)


@router.delete("/datasets/{id}", status_code=204, openapi_extra=allow("analyst"))
def delete_dataset(id: str, runtime: UseRuntime) -> None:
    """Deletes its cells and its columns. Results that were computed from it stay."""
    service.remove(runtime, id)
