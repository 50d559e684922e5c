"""Tools that a user may lack. CI must have them all."""

import os

import pytest


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI skips nothing")
    pytest.skip(reason)
