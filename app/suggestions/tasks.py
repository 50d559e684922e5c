from app.jobs.driver import Handler, JobContext
from app.schema import validate
from app.suggestions import service
from app.suggestions.schemas import SuggestionRequest, SuggestionResult


def suggestion(job: JobContext) -> SuggestionResult:
    return service.run(job.runtime, validate(SuggestionRequest, job.request), job.runner)


HANDLERS: dict[str, Handler] = {service.KIND: suggestion}
