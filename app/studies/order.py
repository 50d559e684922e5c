"""Which steps a study allows at each stage, and the error for a step out of order."""

from app.studies.replies import Stage, Step
from app.studies.store import TITLES, StudyState
from mixwell.errors import Call, Conflict, Remedy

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
# At each stage: what is missing, and the step that supplies it.
_TOO_EARLY: dict[Stage, tuple[str, str, Step]] = {
    "draft": ("The pilot has not started.", "Start it with {}.", "pilot"),
    "pilot": ("The design is not tuned yet.", "Tune it on the pilot with {}.", "tune"),
    "tuned": ("The main run has not started.", "Fix the rule, then start it with {}.", "main"),
    "main": ("The main run has no decision yet.", "At its planned size, use {}.", "decide"),
    "validation": ("The validation has no decision yet.", "At its planned size, use {}.", "decide"),
}


def call(key: str, step: Step) -> Call:
    return Call("PUT" if step == "rule" else "POST", f"/v1/studies/{key}/{step}", step.capitalize())


def require(state: StudyState, step: Step) -> None:
    if error := refusal(state, step):
        raise error


def refusal(state: StudyState, step: Step) -> Conflict | None:
    """Why the step cannot be taken now, or None if it can."""
    if reason := _why_too_late(state, step):
        return Conflict(reason)
    if state.stage in _STAGES[step]:
        if step != "main" or state.record.rule is not None:
            return None
        remedy = Remedy("Give it with {}.", call(state.key, "rule"))
        return Conflict("The rule must be fixed before the main run.", remedy=remedy)
    if state.busy:
        return Conflict(f"The study is {state.stage}. Wait for the job {state.record.job_id}.")
    if state.stage not in _TOO_EARLY:
        return Conflict("The study has finished. Create a new one.")
    cause, remedy_text, first = _TOO_EARLY[state.stage]
    return Conflict(cause, remedy=Remedy(remedy_text, call(state.key, first)))


def _why_too_late(state: StudyState, step: Step) -> str | None:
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
