"""A small simulated experiment, ways to write it down, and what reading it must give."""

import csv
import io
import json
import random
from collections import defaultdict

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mixwell.data.options import DatasetOptions
from mixwell.data.reduce import reduce_data

HEADER = ["cluster_id", "arm", "stalls", "spend", "done"]
CLUSTERS = ["Zürich", "São Paulo", "042", "42", "9007199254740993", "0"]


def _rows():
    rng = random.Random(3)
    rows = [
        [cluster, arm, rng.randrange(6), rng.randrange(1, 300_000) / 100, rng.random() < 0.5]
        for cluster in CLUSTERS
        for arm in ("low", "control", "high", "control")
    ]
    rows[5][3] = rows[14][3] = None
    return rows


ROWS = _rows()
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]


def text(header=HEADER, rows=ROWS, number=str, missing="", truth=("false", "true"), **dialect):
    def field(value):
        if value is None:
            return missing
        return (
            truth[value] if isinstance(value, bool) else number(value) if isinstance(value, float) else value
        )

    out = io.StringIO()
    writer = csv.writer(out, **{"lineterminator": "\n", **dialect})
    writer.writerows([header, *([field(value) for value in row] for row in rows)])
    return out.getvalue()


def json_lines(records=RECORDS):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def workbook(at=(1, 1), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in (sheets or {"data": [HEADER, *ROWS]}).items():
        sheet = book.create_sheet(name)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.cell(at[0] + i, at[1] + j, value)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def parquet(table=None):
    out = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(RECORDS) if table is None else table, out)
    return out.getvalue()


def saved(folder, content, name="upload"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def reduce(folder, content, runner=None, **options):
    own = folder / f"cells{len(list(folder.iterdir()))}"
    return reduce_data(saved(folder, content), DatasetOptions(**options), own, runner)


def stored_cells(table):
    """{(cluster, arm): {"assigned": n, metric: (n, sum, m2)}}, read as an estimator reads them."""
    found = {}
    for part in table.parts:
        cells, ids = part.load(table.metrics), pq.ParquetFile(part.path).read()["cluster_id"].to_pylist()
        for i, cluster in enumerate(ids):
            key = cluster, table.arms[cells.arm[i]]
            assert key not in found
            found[key] = {"assigned": cells.assigned[i]} | {
                name.lower(): (m.n[i], m.total[i] + m.n[i] * m.centre, m.m2[i])
                for name, m in cells.metrics.items()
            }
    return found


def cells_by_hand(header=HEADER, rows=ROWS):
    units = defaultdict(list)
    for cluster, arm, *outcomes in rows:
        units[cluster, arm].append(outcomes)
    found = {}
    for key, members in units.items():
        found[key] = {"assigned": len(members)}
        for name, values in zip(header[2:], zip(*members, strict=True), strict=True):
            seen = [value for value in values if value is not None]
            m2 = sum((value - sum(seen) / len(seen)) ** 2 for value in seen)
            found[key][name] = pytest.approx((len(seen), sum(seen), m2), rel=1e-11, abs=1e-9)
    return found


def codes(result):
    return {notice.code for notice in result.notices}
