"""The cache: what it tells apart, what it shares, and how large it grows."""

import os
from dataclasses import dataclass

import numpy as np
import pytest

from streamdask import Stream, StreamdaskError, StreamdaskWarning
from streamdask.io.cache import cached
from streamdask.measurement import cluster_orbit


@dataclass
class Block:
    values: np.ndarray


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMDASK_CACHE", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:200] + b"\1" * 8 + data[208:]]
)
def test_a_damaged_cache_is_rebuilt(folder, capsys, damage):
    first = Stream.load("m68-paper")._parts.orbiting.observer.point
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    for complaints in (1, 0):
        assert Stream.load("m68-paper")._parts.orbiting.observer.point.tolist() == first.tolist()
        assert capsys.readouterr().err.count("is damaged") == complaints


def test_the_cache_tells_settings_apart_and_may_be_unwritable(m68, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    usual = m68._parts.orbiting.observer.point
    assert m68.replace({"potential.halo.scale_radius_kpc": 17})._parts.orbiting.observer.point[4] < usual[4]
    monkeypatch.setenv("STREAMDASK_CACHE", str(tmp_path / "file"))
    with pytest.warns(StreamdaskWarning, match="Nothing was cached") as caught:
        assert Stream.load("m68-paper")._parts.orbiting.observer.point.tolist() == usual.tolist()
        cached(Block, 1, lambda: Block(np.zeros(1)))
    assert sum("Nothing was cached" in str(each.message) for each in caught) == 1


def test_a_full_cache_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setenv("STREAMDASK_CACHE_MB", "0.35")
    (folder / "Thesis-1.npz").write_bytes(bytes(1_000_000))
    made = []

    def use(key):
        cached(Block, key, lambda: made.append(key) or Block(np.zeros(12_500)))  # 0.1 MB
        for file in folder.iterdir():  # A minute passes.
            os.utime(file, (file.stat().st_mtime - 60,) * 2)

    for key in "abcadacdb":
        use(key)
        assert sum(file.stat().st_size for file in folder.glob("Block-*")) < 350_000
    assert made == list("abcdb") and (folder / "Thesis-1.npz").exists()


@pytest.mark.parametrize("size", ["2 GB", "-1", "nan"])
def test_a_limit_that_is_no_size_is_refused(folder, monkeypatch, size):
    monkeypatch.setenv("STREAMDASK_CACHE_MB", size)
    with pytest.raises(StreamdaskError, match="largest size in MB"):
        cached(Block, 1, lambda: Block(np.zeros(1)))


def test_another_sun_shares_the_galaxys_tables_but_not_the_orbit(folder, monkeypatch):
    """The cluster is placed from the Sun, so its orbit changes. The Galaxy does not."""
    first = Stream.load("m68-paper")._parts.orbiting
    _ = first.orbit
    monkeypatch.setattr(cluster_orbit, "build_potential", lambda _: pytest.fail("The potential was built again."))
    moved = Stream.load("m68-paper", {"sun.radius_kpc": 8.1})._parts.orbiting
    assert moved.orbit.point[0] == pytest.approx(first.orbit.point[0] - 0.175)
    assert [len(list(folder.glob(f"{kind}-*"))) for kind in ("MassModel", "ClusterOrbit")] == [1, 2]


def test_a_release_takes_nothing_from_the_cache_of_another(folder, monkeypatch):
    assert cached(Block, "key", lambda: Block(np.zeros(2))).values.tolist() == [0, 0]
    assert cached(Block, "key", lambda: Block(np.ones(2))).values.tolist() == [0, 0]
    monkeypatch.setattr("streamdask.io.cache.__version__", "99.0")
    assert cached(Block, "key", lambda: Block(np.ones(2))).values.tolist() == [1, 1]
