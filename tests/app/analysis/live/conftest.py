import pytest

from app.analysis.datasets.logs import cells, intake
from app.base.runtime import Runtime
from app.base.settings import Settings
from mixwell.method.runner import Inline


@pytest.fixture
def runtime(db, tmp_path):
    """Its jobs are run by the test."""
    return Runtime(Settings(data_dir=tmp_path, results_refresh_seconds=0), db, Inline())


@pytest.fixture
def small_parts(monkeypatch):
    """So that a hundred clusters make many parts, reads and chunks."""
    limits = {"PART_WEIGHT": 150, "CHUNK_WEIGHT": 600, "ROWS_PER_READ": 150, "_CLUSTERS_PER_PASS": 30}
    for name, value in limits.items():
        monkeypatch.setattr(intake, name, value)
    monkeypatch.setattr(cells, "CHUNK_WEIGHT", 600)
