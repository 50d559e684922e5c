"""Runs the notebook's cells against a real server."""

import ast
import json
from pathlib import Path

import mixwell

NOTEBOOK = json.loads((Path(__file__).parents[2] / "docs" / "notebook.ipynb").read_text())
CODE = [cell for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]


def test_no_output_is_stored():
    assert [(cell["outputs"], cell["execution_count"]) for cell in CODE] == [([], None)] * len(CODE)


def test_it_leads_from_a_data_frame_to_live_results_that_show_the_harm(sqlite_server, monkeypatch):
    monkeypatch.setenv("MIXWELL_URL", sqlite_server.url)
    monkeypatch.setenv("MIXWELL_KEY", sqlite_server.admin_key)
    names, shown = {}, []
    for cell in CODE:
        *statements, last = ast.parse("".join(cell["source"])).body
        exec(ast.unparse(statements), names)
        shown.append((eval if isinstance(last, ast.Expr) else exec)(ast.unparse(last), names))
    past, live = (report.to_pandas() for report in shown if isinstance(report, mixwell.AnalysisReport))
    assert past.query("arm == 'high'")["verdict"].tolist() == ["may be biased", "worse"]
    (high,) = live.query("arm == 'high' and estimator == 'lm'").itertuples()
    assert abs(high.estimate - 0.2) < 5 * high.se < 0.3
