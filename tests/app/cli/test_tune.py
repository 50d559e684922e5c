import json

import numpy as np
import pytest
from typer.testing import CliRunner

from app.cli import cli
from mixwell.errors import Invalid

MODEL = {"arms": ["control", "high"], "beta": [0, 1], "delta": [[0.2], [0.2]], "sigma2": 1, "tau2": 0.5}


def tune(*arguments):
    return CliRunner().invoke(cli, ["tune", *map(str, arguments)], catch_exceptions=False).stdout


def saved(path, content, encoding="utf-8"):
    path.write_text(json.dumps(content), encoding=encoding)
    return path


@pytest.fixture
def pilot(tmp_path):
    rng, lines = np.random.default_rng(0), ["visit;arm;[red]y\x1b;z"]
    for cluster in range(150):
        arms = rng.choice(3, 6, p=rng.dirichlet(np.ones(3)))
        outcomes = (arms == 2).mean() + rng.normal() + rng.normal(size=6)
        lines += [
            f"{cluster};{['control', 'b', 'c'][a]};{y:.6f};{y:.6f}"
            for a, y in zip(arms, outcomes, strict=True)
        ]
    (tmp_path / "pilot.csv").write_text("\n".join(lines))
    return tmp_path / "pilot.csv"


def test_a_model_file_gives_the_curve_the_advice_and_the_design(tmp_path):
    arguments = saved(tmp_path / "m.json", MODEL, "utf-16"), "--clusters", 100, "--size", 20
    result, report = json.loads(tune(*arguments, "--json")), tune(*arguments)
    chosen = next(line for line in report.splitlines() if "*" in line).split()
    assert chosen[:3] == [f"{result['safe']['rho_t']:g}", "*", f"{result['best']['rmse']:.3f}"]
    assert result["advice"]["text"] in " ".join(report.split())
    assert json.loads(report.splitlines()[-1]) == result["design"]


def test_flags_override_a_request_file_which_overrides_the_model_file(tmp_path):
    whole = saved(
        tmp_path / "m.json", {"model": MODEL, "plan": {"clusters": 500, "sizes": [3, 9]}, "seed": 3}
    )
    extra = saved(tmp_path / "r.json", {"weights": [3, 1], "seed": 4, "objective": "pairs"})
    result = json.loads(tune(whole, "--request", extra, "--size", 7, "--objective", "worst", "--json"))
    assert result["plan"] == {"clusters": 500, "size_mean": 7, "size_variance": 0}
    assert (result["design"]["weights"], result["design"]["seed"], result["objective"]) == (
        [3, 1],
        4,
        "worst",
    )


def test_a_pilot_file_is_fitted_and_its_text_stays_text(pilot):
    flags = (
        "--cluster",
        "visit",
        "--clusters",
        5000,
        "--group",
        "g=c",
        "--design-group",
        "g=c",
        "--sharing",
        "shared",
    )
    result = json.loads(tune(pilot, *flags, "--metric", "z", "--json"))
    assert result["model"]["delta"] == [[0, pytest.approx(1, abs=0.8)]] * 3
    assert result["best"]["rho_within"] is not None
    report = tune(pilot, "--cluster", "visit", "--metric", "[red]y\x1b")
    assert "[red]y\\x1b" in report
    assert "counts the pilot's own error" in " ".join(report.split())


def test_mistakes_name_their_remedy(pilot, tmp_path):
    with pytest.raises(Invalid, match="--metric"):
        tune(pilot, "--cluster", "visit")
    with pytest.raises(Invalid, match="NAME=ARM"):
        tune(pilot, "--group", "c")
    with pytest.raises(Invalid, match="plan needs"):
        tune(saved(tmp_path / "m.json", MODEL))
    (tmp_path / "m.json").write_text(json.dumps(MODEL)[:-1])
    with pytest.raises(Invalid, match=r"not valid JSON.*line 1"):
        tune(tmp_path / "m.json")
