"""A data frame gives what the same rows give as a file."""

import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from mixwell.data import builder, frames, plan
from mixwell.data.options import DatasetOptions
from mixwell.data.reduce import reduce_data
from mixwell.errors import Invalid
from tests.mixwell.data.files.samples import codes, reduce, stored_cells

FRAME = pd.DataFrame(
    {
        "session": np.repeat(np.arange(8, 20), 4),
        "variant": ["control", "low", "low", "high"] * 12,
        "stalls": [np.nan if i % 7 == 0 else float(i % 5) for i in range(48)],
        "done": [i % 3 == 0 for i in range(48)],
        "device": np.repeat(["tv", "phone", "tv"], 16),
    }
)
FORMS = {
    "plain": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype("category"),
    "unused category": lambda f: f.assign(variant=pd.Categorical(f.variant, ["z", "low", "high", "control"])),
    "float ids": lambda frame: frame.astype({"session": float, "stalls": "float16"}),
    "decimal ids": lambda frame: frame.assign(session=[Decimal(i) for i in frame.session.tolist()]),
    "text ids": lambda frame: frame.astype({"session": str}),
    "mixed ids": lambda f: f.assign(session=[str(j) if i % 2 else j for i, j in enumerate(f.session)]),
    "sparse": lambda frame: frame.astype({"stalls": pd.SparseDtype(float)}),
    "named index": lambda frame: frame.set_index(["session", "variant"]),
    "filtered index": lambda frame: frame.set_axis(frame.index[::-1] * 2),
    "polars": pl.from_pandas,
    "polars NaN": lambda frame: pl.from_pandas(frame, nan_to_null=False).cast({"variant": pl.Categorical}),
    "polars lazy": lambda frame: pl.from_pandas(frame).cast({"session": pl.Int128}).lazy(),
    "arrow": pa.table,
    "arrow views": lambda frame: pa.table(pl.from_pandas(frame).cast({"session": pl.String})),
    "arrow stream": lambda frame: pa.table(frame).to_reader(5),
    "duckdb": lambda frame: duckdb.connect().from_df(frame),
}


@pytest.fixture(params=["small", "large"])
def read(request, tmp_path, monkeypatch):
    """Reads a frame as it is, and again by the steps that only a large one takes."""
    if request.param == "large":
        for module, name in ((builder, "SORTED_UP_TO"), (plan, "SORTED_UP_TO"), (frames, "_ROWS_PER_BATCH")):
            monkeypatch.setattr(module, name, 20)
    return lambda data, **options: reduce_data(data, DatasetOptions(**options), tmp_path / "frame")


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    return reduce(tmp_path_factory.mktemp("file"), FRAME.to_csv(index=False))


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_gives_the_cells_and_notices_of_its_file(read, from_file, form):
    found = read(FORMS[form](FRAME))
    assert stored_cells(found.table) == stored_cells(from_file.table)
    assert (found.table.segments, found.notices) == (from_file.table.segments, from_file.notices)


def test_column_names_need_not_be_text(read):
    numbered = read(FRAME.set_axis(range(5), axis=1), cluster="0", arm="1")
    nested = FRAME.set_axis(pd.MultiIndex.from_arrays([FRAME.columns, ["", "", "sum", "", ""]]), axis=1)
    assert (numbered.table.metrics, read(nested).table.metrics) == (("2", "3"), ("stalls.sum", "done"))


def test_odd_columns_are_set_aside_by_name(read):
    odd = {"period": pd.Period("2026-01"), "list": [[1]] * 48, "complex": 1j, "nothing": None}
    found = read(FRAME.assign(session=[uuid.UUID(int=j) for j in FRAME.session], **odd))
    assert (found.table.clusters, found.table.metrics) == (12, ("stalls", "done"))
    assert odd.keys() <= found.unusable.keys()


def changed(column, value, kind=object):
    frame = FRAME.astype({column: kind})
    frame.loc[30, column] = value
    return frame


def test_an_unusual_id_is_remarked_on_with_its_row(read):
    found = read(changed("session", "NA", str))
    assert [n.message[:27] for n in found.notices if n.code == "ids_like_missing"] == [
        "On row 31, column 'session'"
    ]
    assert "ids_like_missing" not in codes(read(changed("session", "NA", str), skip_lines=[31]))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (changed("session", np.nan, float), "row 31, column 'session', the cluster id is blank"),
        (changed("session", None, str), "row 31, column 'session', the cluster id is blank"),
        (changed("session", "15\0", str), "row 31.* NUL"),
        (changed("session", 2.0**60, float), "row 31.* lost digits"),
        (changed("variant", None), "row 31, column 'variant', the arm is blank"),
        (changed("stalls", np.inf, float), "row 31, column 'stalls'"),
        (changed("stalls", "many"), "row 31, column 'stalls'"),
        (FRAME.set_axis(["session", "variant", "stalls", "stalls", "device"], axis=1), "all named 'stalls'"),
        (FRAME[:0], "no rows"),
        (FRAME.stalls, "type Series"),
        ([1, 2], "type list"),
    ],
)
def test_bad_frames_are_refused_with_the_place(read, data, words):
    with pytest.raises(Invalid, match=words):
        read(data, metric=["stalls"])
