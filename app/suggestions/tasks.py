from app.jobs.driver import Handler

HANDLERS: dict[str, Handler] = {}
