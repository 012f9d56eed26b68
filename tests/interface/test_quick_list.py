"""`make quick` is no part of CI, so a renamed test would break it unseen."""

from support import ROOT


def test_every_quick_test_exists():
    lines = (ROOT / "tests/quick.txt").read_text().splitlines()
    entries = [line.partition("::") for line in lines if not line.startswith("#")]
    assert len(entries) > 10
    for path, _, name in entries:
        assert (ROOT / path).exists() and (not name or f"def {name}(" in (ROOT / path).read_text()), (path, name)
