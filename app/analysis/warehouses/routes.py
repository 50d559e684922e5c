from app.analysis.warehouses import service
from app.analysis.warehouses.service import HANDLERS as HANDLERS
from app.analysis.warehouses.service import QueryRequest, Warehouses
from app.base.jobs.schemas import Job
from app.base.web.route import UseRuntime, allow, api_router

router = api_router("Datasets")


@router.post("/datasets/query", status_code=202, openapi_extra=allow("analyst"))
def create_dataset_from_query(body: QueryRequest, runtime: UseRuntime) -> Job:
    """The query gives a row for each unit, and the warehouse sums them. The job's `result` is a `Dataset`."""
    return service.submit(runtime, body)


@router.get("/warehouses", openapi_extra=allow("read"))
def list_warehouses(runtime: UseRuntime) -> Warehouses:
    """Those that the operator named in MIXWELL_WAREHOUSES."""
    return service.list_warehouses(runtime.settings)
