"""Which steps a study allows at each stage, and the error for a step out of order."""

from app.studies.replies import Stage, Step
from app.studies.schemas import Mode
from app.studies.store import TITLES, StudyState
from mixwell.data.files.names import matches
from mixwell.errors import Call, Conflict, Remedy
from mixwell.method.metric import as_metric

_STAGES: dict[Step, tuple[Stage, ...]] = {
    "pilot": ("draft",),
    "tune": ("pilot", "tuned"),
    "rule": ("draft", "pilot", "tuning", "tuned"),
    "main": ("tuned",),
    "decide": ("main", "validation"),
    "validation": ("decided",),
    "start": ("draft", "running"),
    "advance": ("running", "decided", "finished"),
    "ship": ("decided", "finished"),
    "stop": ("draft", "pilot", "tuning", "tuned", "main", "deciding", "decided", "validation", "running"),
}
_OTHER_MODE: dict[Mode, tuple[Step, ...]] = {
    "staged": ("start", "advance"),
    "adaptive": ("pilot", "tune", "main", "decide", "validation"),
}
# At each stage: what is missing, and the step that supplies it.
_TOO_EARLY: dict[Stage, tuple[str, str, Step]] = {
    "draft": ("The pilot has not started.", "Start it with {}.", "pilot"),
    "pilot": ("The design is not tuned yet.", "Tune it on the pilot with {}.", "tune"),
    "tuned": ("The main run has not started.", "Fix the rule, then start it with {}.", "main"),
    "main": ("The main run has no decision yet.", "At its planned size, use {}.", "decide"),
    "validation": ("The validation has no decision yet.", "At its planned size, use {}.", "decide"),
    "running": ("The study has no decision yet.", "Wait for it, or end it with no claim: {}.", "stop"),
}


def call(key: str, step: Step) -> Call:
    return Call("PUT" if step == "rule" else "POST", f"/v1/studies/{key}/{step}", step.capitalize())


def require(state: StudyState, step: Step) -> None:
    if error := refusal(state, step):
        raise error


def refusal(state: StudyState, step: Step) -> Conflict | None:
    """Why the step cannot be taken now, or None if it can."""
    mode = state.record.request.mode
    if step in _OTHER_MODE[mode]:
        begin = call(state.key, "start" if mode == "adaptive" else "pilot")
        return Conflict(
            f"The study is {mode}, so it has no such step.", remedy=Remedy("It begins with {}.", begin)
        )
    if reason := _why_too_late(state, step):
        return Conflict(reason)
    if state.stage in _STAGES[step]:
        if step != "main" or state.record.rule is not None:
            return None
        remedy = Remedy("Give it with {}.", call(state.key, "rule"))
        return Conflict("The rule must be fixed before the main run.", remedy=remedy)
    if state.stage in ("tuning", "deciding"):
        return Conflict(f"The study is {state.stage}. Wait for the job {state.record.job_id}.")
    if mode == "adaptive" and state.stage == "draft":
        return Conflict(
            "The study has not started.", remedy=Remedy("Start it with {}.", call(state.key, "start"))
        )
    if state.stage == "decided":
        return Conflict(
            "The study has decided.", remedy=Remedy("Ship its winner with {}.", call(state.key, "ship"))
        )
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
    if step == "rule" and "adaptive" in started:
        return "The rule was fixed when the study started, and cannot change. Create a new study."
    if step == "decide" and state.phase in state.record.decisions:
        return f"A decision is made once, and the {TITLES[state.phase]} has one. It is in the study's reply."
    return None


def tuned_for_another_metric(state: StudyState) -> str | None:
    """Spillover differs between metrics, so a design that suits one can mislead on another."""
    record = state.record
    if record.rule is None or record.tuning is None or record.tuning.metric is None:
        return None
    tuned, ruled = record.tuned_metric or as_metric(record.tuning.metric), record.rule.definitions[0]
    labels = {"name", "direction", "description"}
    if tuned.is_plain and ruled.is_plain:
        same = bool(matches(str(ruled.of), [str(tuned.of)]))
    else:
        same = tuned.model_dump(exclude=labels) == ruled.model_dump(exclude=labels)
    if same:
        return None
    other = "another definition of it" if tuned.name == ruled.name else repr(ruled.name)
    return f"The design was tuned on {tuned.name!r}, and the rule decides on {other}."
