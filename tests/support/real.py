"""Real experiments, with results from R. Their licences keep them out of the project."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "real"


def real(name):
    """The path of one file. Skips the test where the folder is absent."""
    if not FOLDER.is_dir():
        pytest.skip("the real experiments are not beside this checkout")
    return FOLDER / name
