import pytest

from app.serving.events.uploads import OutcomeOptions, read_outcomes
from mixwell.data.files.options import DEFAULT_LIMITS
from mixwell.errors import Invalid
from tests.mixwell.data.files.samples import codes, json_lines, saved, workbook
from tests.support.api import exported, make_experiment, ok, refused


def read(folder, content, known=(), **options):
    file = read_outcomes(saved(folder, content), OutcomeOptions(**options), folder, DEFAULT_LIMITS, known)
    return [outcome for batch in file.batches() for outcome in batch], file


def test_a_row_for_each_unit_keeps_the_last_value_given(tmp_path):
    content = "Cluster ID;unit_id;arm;Stalls;done\n042;1;0;1,5;yes\n42;1;1;;no\n042;1;0;2;\n"
    outcomes, file = read(tmp_path, content, known=["stalls"])
    assert outcomes == [("042", "1", "done", 1), ("042", "1", "stalls", 2), ("42", "1", "done", 0)]
    assert file.rows == 3
    assert codes(file) == {"delimiter", "decimal", "metric", "repeated_units", "columns_not_stored"}


@pytest.mark.parametrize(
    "content",
    [
        "cluster_id,unit_id,metric,value\n9007199254740993,0,y,2\n",
        json_lines([{"cluster_id": 9007199254740993, "unit_id": 0, "metrics": {"y": 2}}]),
        workbook(data=[["cluster", "unit", "y"], ["9007199254740993", 0, 2]]),
    ],
    ids=["long", "json", "xlsx"],
)
def test_other_shapes(tmp_path, content):
    assert read(tmp_path, content)[0] == [("9007199254740993", "0", "y", 2)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("cluster,y\na,1\n", "option unit"),
        ("cluster,unit,y\na,1,1\na,,1\n", "line 3, column 'unit'"),
        ("cluster,unit,metric,value\na,1,,1\n", "line 2, column 'metric'"),
        ("cluster,unit,y\na,1,1e101\n", "line 2.*limit"),
        ('cluster,unit,y,z\na,1,1,"1,234"\n', "line 2, column 'z'.*option metric"),
        ("cluster,unit,note\na,1,fine\n", "No column holds"),
        (f"cluster,unit,{'y' * 257}\na,1,1\n", "256 bytes"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, words):
    with pytest.raises(Invalid, match=words):
        read(tmp_path, content)


def test_an_export_of_outcomes_can_be_posted_again_and_a_refused_file_stores_nothing(api):
    first, second = make_experiment(api), make_experiment(api)
    events = [{"cluster_id": id_, "unit_id": " 1", "metrics": {"=y": -1.234}} for id_ in ("=a", "007", "x,y")]
    ok(api.post(f"/v1/experiments/{first}/outcomes", json={"outcomes": events}))
    content, address = (
        api.get(f"/v1/experiments/{first}/outcomes").content,
        f"/v1/experiments/{second}/outcomes",
    )

    refused(api.post(address, files={"file": content + b",1,y,1,\n"}), 422, "line 5")
    assert exported(api, second, "outcomes") == []
    assert ok(api.post(address, files={"file": content}))["accepted"] == 3
    sent, copied = (
        [row | {"received_at": ""} for row in exported(api, key, "outcomes")] for key in (first, second)
    )
    assert sent == copied
