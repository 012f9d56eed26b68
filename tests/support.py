"""Helpers that test modules import."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
STARTUP = ROOT / "tests" / "startup"


def unavailable(reason):
    """Skip on a user's machine, but fail in CI, which must run everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_file(name):
    """A file under ../shared, such as 'data/members/m68.fits'."""
    path = SHARED / name
    if not path.exists():
        unavailable(f"../shared/{name} is not on this machine")
    return path
