"""What `import mixwell` gives, and what it loads."""

import doctest
import importlib
import inspect
import subprocess
import sys

import pytest

import mixwell
from mixwell.api.analysis import AnalysisOptions
from mixwell.api.design import DesignRequest
from mixwell.api.plan import StudyPlanRequest
from mixwell.api.power import PowerRequest

FUNCTIONS = [name for name in mixwell.__all__ if name.islower()]


def loaded_after(code):
    script = f"import sys, mixwell\n{code}\nprint(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return {name.partition(".")[0] for name in run.stdout.split()}


def test_the_import_loads_no_other_package():
    added = loaded_after("dir(mixwell); mixwell.Invalid") - set(sys.stdlib_module_names)
    assert not added & {"numpy", "scipy", "pyarrow", "duckdb", "pydantic", "rich", "httpx", "app"}


def test_analysis_and_tuning_load_no_service_and_need_no_frame_library():
    code = """
class Absent:
    def find_spec(self, name, *_):
        if name in ("pandas", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
videos = mixwell.sample_data(400)
repr(mixwell.analyze(videos))
mixwell.tune(videos, metric="stalls", plan={"clusters": 5000}, resamples=5).design
"""
    assert not loaded_after(code) & {"app", "fastapi", "starlette", "dask", "distributed", "sqlalchemy"}


def test_every_listed_name_is_there():
    assert set(mixwell.__all__) <= set(dir(mixwell))
    assert [getattr(mixwell, name).__name__ for name in mixwell.__all__] == mixwell.__all__
    assert not hasattr(mixwell, "analyse")


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("analyze", AnalysisOptions),
        ("design", DesignRequest),
        ("power", PowerRequest),
        ("plan", StudyPlanRequest),
    ],
)
def test_keywords_are_the_http_fields_with_their_defaults(name, model):
    parameters = inspect.signature(getattr(mixwell, name)).parameters
    for keyword, field in model.model_fields.items():
        if not field.is_required():
            assert parameters[keyword].default == (None if field.default_factory else field.default)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_and_result(name):
    function = getattr(mixwell, name)
    for parameter in inspect.signature(function).parameters.keys() - {"unknown"}:
        assert f"{parameter}: " in function.__doc__
    assert "Returns:" in function.__doc__
    assert ">>> " in function.__doc__


@pytest.mark.parametrize("module", ["mixwell", *sorted({getattr(mixwell, n).__module__ for n in FUNCTIONS})])
def test_examples_run(module, request, monkeypatch):
    if module.endswith("connection"):
        server = request.getfixturevalue("sqlite_server")
        monkeypatch.setenv("MIXWELL_URL", server.url)
        monkeypatch.setenv("MIXWELL_KEY", server.admin_key)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert (failed, attempted > 0) == (0, True)
