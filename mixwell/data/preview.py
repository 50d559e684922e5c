"""A look at a file before it becomes a dataset, for a person to confirm or correct."""

from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, Field

from mixwell.data import roles
from mixwell.data.files.engine import Engine
from mixwell.data.files.options import FileLimits
from mixwell.data.files.table import Table
from mixwell.data.frames import querying
from mixwell.data.options import DatasetOptions
from mixwell.data.plan import make_plan
from mixwell.data.reduce import read_data
from mixwell.errors import Invalid
from mixwell.method.metric import as_metrics
from mixwell.method.notice import Notice


class Problem(BaseModel):
    message: str
    field: str | None = Field(description="The option that settles it, if one does.")


class Preview(BaseModel):
    """As much as could be told about a file. With no `problem`, the same options make a dataset."""

    format: str | None = None
    columns: list[str] = Field(default=[])
    sample: list[list[str | None]] = Field(default=[], description="The first rows, as text.")
    rows: int | None = None
    options: dict[str, str] = Field(
        default={}, description="The columns and control in force, and what was guessed."
    )
    arms: list[str] = Field(default=[])
    metrics: list[str] = Field(default=[])
    unusable: dict[str, str] = Field(default={})
    notices: list[Notice] = Field(default=[])
    problem: Problem | None = None


SAMPLE_ROWS = 8
_SAMPLE_CHARACTERS = 200


def preview_file(path: Path, options: DatasetOptions, folder: Path, limits: FileLimits) -> Preview:
    """What would be refused comes back as the `problem`, beside all that was learnt before it."""
    preview = Preview()
    try:
        table = read_data(path, options, options.metric, folder, limits)
        with querying(table, folder, limits) as db:
            preview = _look(db, table, options)
            plan = make_plan(db, table, options, as_metrics(options.metric))
    except Invalid as error:
        return preview.model_copy(update={"problem": Problem(message=error.message, field=error.field)})
    preview.rows, preview.options, preview.notices = plan.rows, plan.settled, list(plan.notices)
    preview.arms, preview.metrics, preview.unusable = (
        list(plan.arms),
        [m.metric.name for m in plan.layouts],
        plan.unusable,
    )
    return preview


def _look(db: Engine, table: Table, options: DatasetOptions) -> Preview:
    values = ", ".join(f"left({column.text}, {_SAMPLE_CHARACTERS})" for column in table.columns)
    sample = db.execute(f"SELECT {values} FROM {table.sql(0, SAMPLE_ROWS)} ORDER BY line").fetchall()
    preview = Preview(
        format=table.format,
        columns=[column.name for column in table.columns],
        sample=[list(row) for row in sample],
        rows=table.size,
        options=dict(table.guesses),
        notices=list(table.notices),
    )
    with suppress(Invalid):
        preview.options["cluster"] = ", ".join(column.name for column in roles.pick_cluster(table, options))
    with suppress(Invalid):
        arm = table.pick("arm", options.arm)
        preview.options["arm"] = arm.name
        arms = roles.read_arms(db, table, arm)
        preview.arms = list(arms.values)
        preview.options["control"] = roles.order_arms(arms, options.control)[0][0]
    return preview
