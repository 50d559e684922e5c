"""Which column is the cluster and which the arm, which arm is control, and which columns are segments."""

from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import get_close_matches

import numpy as np

from mixwell.data.files import names
from mixwell.data.files.engine import Engine
from mixwell.data.files.ids import Labels, id_sql, loose, read_labels
from mixwell.data.files.names import advise, choose, listed, quote_value
from mixwell.data.files.table import Column, Table
from mixwell.data.frames import column_batches
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.limits import MAX_ARMS, MAX_ID_BYTES
from mixwell.method.notice import Notice

MAX_SEGMENT_VALUES = 256

_CONTROLS = (
    "control",
    "ctrl",
    "ctl",
    "controlgroup",
    "baseline",
    "holdout",
    "placebo",
    "untreated",
    "0",
    "false",
)
_FIRST_ROWS, _SAMPLE_ROWS = 10_000, 200_000
_SPARE_SPELLINGS = 8  # of a segment's values, such as 1.0 for 1, that only its full reading merges


def pick_cluster(table: Table, options: DatasetOptions) -> list[Column]:
    """The column of cluster ids, or the several that make one together."""
    others = (("arm", options.arm), ("unit", options.unit))
    named = [table.named(name, role) for role, name in others if name is not None]
    chosen = dict.fromkeys(table.named(name, "cluster") for name in options.cluster)
    return list(chosen) or [table.pick("cluster", None, named)]


def pick_arm(table: Table, options: DatasetOptions, clusters: Sequence[Column]) -> Column:
    if not options.split:
        return table.pick("arm", options.arm, clusters)
    if options.arm is not None or options.control not in (None, "control"):
        remedy = advise("Leave out {}, or {} and {}.", split=None, arm=None, control=None)
        raise Invalid("A split makes its own arms, control and copy.", "split", remedy)
    return Column(
        "split", f"CASE WHEN md5({cluster_sql(table, clusters)}) < '8' THEN 'control' ELSE 'copy' END"
    )


def cluster_sql(table: Table, columns: Sequence[Column]) -> str:
    """Several columns are joined by bars, with their own bars escaped, so that no two combinations meet."""
    if len(columns) == 1:
        return id_sql(table, columns[0])
    escaped = (rf"replace(replace({id_sql(table, c)}, '\', '\\'), '|', '\|')" for c in columns)
    return f"concat_ws('|', {', '.join(escaped)})"


def pick_units(table: Table, unit: str | None, taken: Sequence[Column], read: Sequence[str]) -> list[Column]:
    """Columns that name the unit, and so are no metric. A dataset needs none. `read` are the metrics' own."""
    if unit is not None:
        return [table.pick("unit", unit, taken)]
    return table.usual("unit", [*taken, *(table.named(name, "metric") for name in read)])


def read_arms(db: Engine, table: Table, column: Column) -> Labels:
    arms = read_labels(db, table, column, MAX_ARMS, strict=True)
    if arms is None:
        raise Invalid(
            f"Column {quote_value(column.name)} has more than the limit of {MAX_ARMS} arms.",
            "arm",
            advise("Set {} to the column that holds the arms.", arm=None),
        )
    for name in arms.names:
        if len(name.encode()) > MAX_ID_BYTES or "\0" in name:
            raise Invalid(
                f"In column {quote_value(column.name)}, the arm {quote_value(name)} holds a NUL or is "
                f"past the limit of {MAX_ID_BYTES} bytes. Rename it.",
                "arm",
            )
    return arms


def order_arms(arms: Labels, control: str | None) -> tuple[tuple[str, ...], list[Notice]]:
    """Control, then the others by name, so that the order of the rows does not matter."""
    every, notices = sorted(set(arms.names.values())), []
    if control is None:
        found = list(filter(_is_plainly_control, every))
    else:
        found = [control] if control in every else [name for name in every if loose(name) == loose(control)]
        if not found and _may_have_no_rows(control, every):
            message = (
                f"No row has the control, {quote_value(control)}, so no effect can be estimated. If its rows "
                f"were not lost, set the option control to one of {listed(every)}."
            )
            found, notices = [control], [Notice("control_without_rows", message)]
    if len(found) != 1:
        cause = (
            "No one arm is plainly control" if control is None else f"No arm is named {quote_value(control)}"
        )
        raise Invalid(f"{cause}.", "control", choose("control", every))
    if control is None and found[0] != "control":
        message = (
            f"Arm {quote_value(found[0])} was taken as control. Set the option control if that is wrong."
        )
        notices.append(Notice("control", message))
    if odd := [name for name in every if name.lower() in ("na", "nan", "null", "#n/a")]:
        message = f"{listed(odd)} was taken as an arm like any other. If it marks no arm, remove those rows."
        notices.append(Notice("arm_like_missing", message))
    return (found[0], *(name for name in every if name != found[0])), notices


def _is_plainly_control(name: str) -> bool:
    return names.fold(loose(name)) in _CONTROLS and name[0] not in "-."


def _may_have_no_rows(control: str, arms: Sequence[str]) -> bool:
    """Whether a control with no rows is likelier lost than misnamed. Arms often differ only at the end."""
    near = [arm for arm in get_close_matches(control, arms, cutoff=0.8) if arm[:-1] != control[:-1]]
    fits = bool(control) and _storable(control) and len(arms) < MAX_ARMS
    return fits and not near and not any(map(_is_plainly_control, arms))


def find_segments(db: Engine, table: Table, ids: str, taken: Sequence[Column]) -> list[Labels]:
    """Columns with few values that the first rows do not show to vary in a cluster. All rows decide later."""
    named = Counter(column.name for column in table.columns)
    columns = [c for c in table.columns if c not in taken and c.name and named[c.name] == 1]
    found = (
        read_labels(db, narrow, column, MAX_SEGMENT_VALUES, strict=False)
        for narrow, batch in column_batches(db, table, columns, also=ids)
        for column in _steady(db, narrow, ids, batch)
    )
    return [labels for labels in found if labels and all(map(_storable, labels.names))]


def most_segment_values(clusters: int) -> int:
    """A column with a value for nearly every cluster groups nothing, and its values would show the rows."""
    return max(4, clusters // 2)


def _steady(db: Engine, table: Table, ids: str, columns: Sequence[Column]) -> Iterator[Column]:
    """Spelling aside, roughly: the exact test is made on the merged names."""
    if table.size > _FIRST_ROWS:
        firsts = db.sql(f"SELECT {', '.join(c.text for c in columns)} FROM {table.sql(0, _FIRST_ROWS)}")
        counts = (len(values.unique()) for values in firsts.to_arrow_table().columns)
        columns = [c for c, count in zip(columns, counts, strict=True) if count <= 8 * MAX_SEGMENT_VALUES]
    if not columns:
        return
    keys = (
        f"nullif(nfc_normalize(lower(trim({c.text}, ' .'))), '')" if c.kind == "text" else c.text
        for c in columns
    )
    rows = _SAMPLE_ROWS // max(1, len(columns) // 4)
    sample = db.sql(f"SELECT {ids}, {', '.join(keys)} FROM {table.sql(0, rows)}").to_arrow_table()
    cluster, *codes = (
        c.combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy() for c in sample
    )
    most = most_segment_values(int(cluster.max(initial=0)) + 1) if table.size <= rows else rows
    for column, code in zip(columns, codes, strict=True):
        own, code = cluster[code >= 0], code[code >= 0]
        last = np.zeros(len(cluster), dtype=code.dtype)
        last[own] = code
        if len(np.unique(own[last[own] != code])) <= 1 and code.max(initial=0) < most + _SPARE_SPELLINGS:
            yield column


def _storable(name: str) -> bool:
    return len(name.encode()) <= MAX_ID_BYTES and "\0" not in name
