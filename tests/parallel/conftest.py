from typing import NamedTuple

import pytest
from parallel.harness import LARGE_MOCKS, SMALL
from parallel.servers import real_cluster

from streamdask import Stream
from streamdask.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def refusal(self):
        """The one line of a run that was refused."""
        assert self.status == 2, self
        assert "Traceback" not in self.err
        last = self.err.splitlines()[-1]
        assert last.startswith("Error: ")
        return last


@pytest.fixture
def cli(capsys):
    """The command line in this process, which saves each command its start-up."""

    def run(*words):
        capsys.readouterr()
        return Outcome(main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def stream():
    return Stream.load("m68-paper", SMALL)


@pytest.fixture(scope="session")
def unbroken_mocks(stream):
    return stream.simulate(realisations=12, **LARGE_MOCKS).compute(scheduler="threads")


@pytest.fixture(scope="session")
def unbroken_grid(stream):
    return stream.grid(realisations=60).dataset


@pytest.fixture(scope="session")
def members(stream, tmp_path_factory):
    path = tmp_path_factory.mktemp("members") / "members.csv"
    stream.mock_catalogue(2000, rate=3, seed=5).drop(columns="is_stream").to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def raw_rows(stream):
    return stream.mock_catalogue(2000, rate=6, seed=5, field_stars=20_000).drop(columns="is_stream")


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with real_cluster(tmp_path_factory.mktemp("cluster"), "first", "second", dashboard=True) as started:
        yield started
