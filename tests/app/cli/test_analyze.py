import json
import os
import pty
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from app.cli import cli
from mixwell.errors import Invalid
from mixwell.method.estimation.slopes import Slopes
from tests.app.analysis.analyses.test_api import as_csv
from tests.mixwell.method.estimation.units import effects, figures, simulate


@pytest.fixture
def analyze(tmp_path):
    def call(text, *flags):
        (tmp_path / "rows.csv").write_text(text)
        return CliRunner().invoke(
            cli, ["analyze", str(tmp_path / "rows.csv"), *flags], catch_exceptions=False
        )

    return call


def test_json_is_the_whole_analysis_and_nothing_else(analyze, tmp_path):
    units, pilot = simulate(1, clusters=60), simulate(2, clusters=60)
    (tmp_path / "pilot.csv").write_text(as_csv(pilot))
    flags = ["--json", "--variance", "hc1", "--feature", "rate=control:0, a:3, b:1", "--segment", "Device"]
    flags += ["--pilot", str(tmp_path / "pilot.csv"), *(f"--share={arm}=1" for arm in units.arms)]
    with pytest.raises(Invalid, match="--different-clusters"):
        analyze(as_csv(units), *flags)
    result = analyze(as_csv(units), *flags, "--different-clusters")
    found = json.loads(result.stdout)
    wanted = units.analyse(pilot, variance="hc1", slopes=Slopes(np.array([[0.0], [3], [1]])))
    rows = [(row["estimate"], row["se"], row["df"]) for row in found["metrics"]["y"]["effects"]]
    np.testing.assert_allclose(rows, figures(wanted.metrics["y"].effects))
    assert (found["segment"], found["checks"]["sample_ratio"]["passed"], result.stderr) == (
        "device",
        True,
        "",
    )


def test_the_table_shows_figures_and_keeps_names_as_text(analyze):
    units = replace(simulate(3), arms=("control", "[bold]x[/]:smile:", "\x1b[31mred"))
    output = analyze(as_csv(units)).stdout
    row = effects(units.analyse(), "dm")[0]
    (line,) = (
        line for line in output.splitlines() if line.startswith("[bold]x[/]:smile:") and " DM " in line
    )
    assert f"{row.interval[0]:.3f} to {row.interval[1]:.3f}" in line
    assert "\x1b" not in output
    assert "\\x1b[31mred" in output
    assert "Clusters mix arms" in output


def test_a_figure_that_cannot_be_had_is_explained(analyze):
    output = analyze("cluster_id,arm,y\n1,0,1\n1,0,2\n2,1,5\n2,1,9\n", "--control", "0").stdout
    assert " 5.5 " in output
    assert "n/a: The estimate rests on a single cluster" in output


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--share", "a"], "--share"),
        (["--share", "a=x"], "a number"),
        (["--level", "2"], "level"),
        (["--group", "g=z"], "'z'"),
    ],
)
def test_bad_flags_are_named(analyze, flags, words):
    with pytest.raises(Invalid, match=words):
        analyze(as_csv(simulate(4)), *flags)


def test_long_work_shows_progress_on_a_terminals_stderr(tmp_path):
    (tmp_path / "rows.csv").write_text(as_csv(simulate(5)))
    code = "import mixwell.api.public.calls as t, app.cli as c; t.QUIET_SECONDS = 0; c.main()"
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", code, "analyze", str(tmp_path / "rows.csv"), "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=terminal, env={**os.environ, "TERM": "xterm"}, check=False
    )
    os.close(terminal)
    shown = os.read(screen, 2**16)
    os.close(screen)
    assert done.returncode == 0, shown.decode(errors="replace")
    assert b"Analysing" in shown
    assert json.loads(done.stdout)["clusters"] == 30


def test_an_option_that_takes_one_value_is_not_given_twice(analyze):
    result = analyze(as_csv(simulate(4)), "--control", "a", "--control", "control")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "--control takes one value" in result.stderr


def test_several_files_or_their_folder_are_one_table(analyze, tmp_path):
    head, *rows = as_csv(simulate(4)).splitlines(keepends=True)
    (folder := tmp_path / "parts").mkdir()
    for name, part in (("a.csv", rows[:50]), ("b.csv", rows[50:])):
        (folder / name).write_text("".join([head, *part]))
    whole = json.loads(analyze("".join([head, *rows]), "--json").stdout)["metrics"]
    for paths in ([folder], sorted(folder.iterdir())):
        result = CliRunner().invoke(cli, ["analyze", *map(str, paths), "--json"], catch_exceptions=False)
        assert json.loads(result.stdout)["metrics"] == whole
