"""A program written against any release keeps working."""

import copy
import json
from pathlib import Path

import pytest

from tests.compat import surface

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
NOW = surface.openapi()


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_http_interface_still_holds(release):
    assert list(surface.Comparison(json.loads((release / "openapi.json").read_text()), NOW).breaks()) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_commands_settings_and_clients_still_hold(release):
    assert set((release / "surface.txt").read_text().splitlines()) - set(surface.facts()) == set()


def schema(document, name):
    return document["components"]["schemas"][name]


def field(document, name, member):
    return schema(document, name)["properties"][member]


BREAKS = {
    "is gone": lambda new: new["paths"].pop("/v1/designs"),
    "needs another role": lambda new: new["paths"]["/v1/designs"]["get"].update({"x-role": "admin"}),
    "parameters.wait is gone": lambda new: new["paths"]["/v1/jobs/{id}"]["get"]["parameters"].pop(),
    "seed is gone": lambda new: schema(new, "DesignRequest")["properties"].pop("seed"),
    "seed is now required": lambda new: schema(new, "DesignRequest")["required"].append("seed"),
    "seed has another default": lambda new: field(new, "DesignRequest", "seed").update(default=1),
    "arms has a tighter maxItems": lambda new: field(new, "DesignRequest", "arms").update(maxItems=5),
    "role takes fewer values": lambda new: field(new, "KeyRequest", "role")["enum"].pop(),
    "cluster_id changed type": lambda new: field(new, "AssignRequest", "cluster_id")["anyOf"].pop(),
    "assignments[].arm changed type": lambda new: field(new, "Assignment", "arm").update(
        type=["string", "null"]
    ),
    "logged is no longer promised": lambda new: schema(new, "AssignReply")["required"].remove("logged"),
}


@pytest.mark.parametrize("words", BREAKS)
def test_a_break_is_noticed(words):
    changed = copy.deepcopy(NOW)
    BREAKS[words](changed)
    assert any(words in fault for fault in surface.Comparison(NOW, changed).breaks())


def test_an_addition_is_no_break():
    changed = copy.deepcopy(NOW)
    for name in ("DesignRequest", "AssignReply"):
        schema(changed, name)["properties"]["new"] = {"type": "string"}
    field(changed, "DesignRequest", "arms")["maxItems"] = 1000
    assert list(surface.Comparison(NOW, changed).breaks()) == []
