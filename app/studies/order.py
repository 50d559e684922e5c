"""Which step may come when, and what to tell someone who asks for another."""

from app.studies.replies import Stage, Step
from app.studies.store import TITLES, State
from mixwell.errors import Conflict

_STAGES: dict[Step, tuple[Stage, ...]] = {
    "pilot": ("draft",),
    "tune": ("pilot", "tuned"),
    "rule": ("draft", "pilot", "tuning", "tuned"),
    "main": ("tuned",),
    "decide": ("main", "validation"),
    "validation": ("decided",),
    "ship": ("decided", "finished"),
    "stop": ("draft", "pilot", "tuning", "tuned", "main", "deciding", "decided", "validation"),
}
_EARLY: dict[Stage, str] = {
    "draft": "The pilot has not started. Start it with POST {path}/pilot.",
    "pilot": "The design is not tuned yet. Tune it on the pilot with POST {path}/tune.",
    "tuned": "The main run has not started. Fix the rule with PUT {path}/rule, then POST {path}/main.",
    "main": "The main run has no decision yet. At its planned size, POST {path}/decide.",
    "validation": "The validation has no decision yet. At its planned size, POST {path}/decide.",
}


def require(state: State, step: Step) -> None:
    if reason := obstacle(state, step):
        raise Conflict(reason)


def obstacle(state: State, step: Step) -> str | None:
    """Why the step cannot be taken now, or None if it can."""
    record, path = state.record, f"/v1/studies/{state.key}"
    if reason := _past(state, step):
        return reason
    if state.stage not in _STAGES[step]:
        if state.busy:
            return f"The study is {state.stage}. Wait for it with GET /v1/jobs/{record.job_id}?wait=30."
        return _EARLY.get(state.stage, "The study has finished. Create a new one.").format(path=path)
    if step == "main" and record.rule is None:
        return f"The rule must be fixed before the main run. Give it with PUT {path}/rule."
    return None


def _past(state: State, step: Step) -> str | None:
    """The reason, where the time for a step has gone by."""
    started = {name for name, phase in state.record.phases.items() if phase.source is not None}
    if step in started:
        title = next(title for name, title in TITLES.items() if name == step)
        return f"The {title} has already started, and a study has only one. Create a new study for another."
    if step in ("rule", "tune") and "main" in started:
        fixed = "rule" if step == "rule" else "design"
        return f"The {fixed} was fixed when the main run started, and cannot change. Create a new study."
    if step == "decide" and state.phase in state.record.decisions:
        return f"A decision is made once, and the {TITLES[state.phase]} has one. It is in the study's reply."
    return None
