from app.analysis.suggestions import service
from app.analysis.suggestions.schemas import SuggestionRequest
from app.base.jobs.schemas import Job
from app.base.web.route import UseRuntime, allow, api_router

HANDLERS = service.HANDLERS

router = api_router("Suggestions")


@router.post("/suggestions", status_code=202, openapi_extra=allow("analyst"))
def suggest_arms(body: SuggestionRequest, runtime: UseRuntime) -> Job:
    """Proposes configurations to try next. The result's `arms` and `configs` can make the next experiment."""
    return service.submit(runtime, body)
