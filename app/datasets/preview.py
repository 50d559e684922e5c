"""A look at a file before it becomes a dataset, for a person to confirm or correct."""

from contextlib import suppress
from pathlib import Path

from app.datasets import roles
from app.datasets.options import DatasetOptions
from app.datasets.plan import make_plan
from app.datasets.reduce import read_file
from app.datasets.schemas import Preview, Problem
from app.errors import Invalid
from app.files.engine import Engine
from app.files.options import FileLimits
from app.files.reader import querying
from app.files.table import Table

SAMPLE_ROWS = 8
_SAMPLE_CHARACTERS = 200


def preview_file(path: Path, options: DatasetOptions, folder: Path, limits: FileLimits) -> Preview:
    """What would be refused comes back as the `problem`, beside all that was learnt before it."""
    preview = Preview()
    try:
        table = read_file(path, options, folder, limits)
        with querying(table, folder, limits) as db:
            preview = _look(db, table, options)
            plan = make_plan(db, table, options)
    except Invalid as error:
        return preview.model_copy(update={"problem": Problem(message=error.message, field=error.field)})
    preview.rows, preview.options, preview.notices = plan.rows, plan.settled, list(plan.notices)
    preview.arms, preview.metrics, preview.unusable = list(plan.arms), list(plan.centres), plan.unusable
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
        preview.options["cluster"] = roles.pick_cluster(table, options).name
    with suppress(Invalid):
        arm = table.pick("arm", options.arm)
        preview.options["arm"] = arm.name
        arms = roles.read_arms(db, table, arm)
        preview.arms = list(arms.values)
        preview.options["control"] = roles.order_arms(arms, options.control)[0][0]
    return preview
