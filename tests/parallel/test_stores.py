"""Extending, refusing and mending stores, and two runs on one store."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from parallel.harness import (
    BIN,
    LARGE_MOCK_FLAGS,
    SMALL_FLAGS,
    assert_same_bits,
    chunk_stamps,
    opened,
    running,
    stamps,
    wait_for,
)

from streamdask import Grid, StreamdaskError
from streamdask.io.store import Store

SIMULATE = ["simulate", "m68-paper", *SMALL_FLAGS, "--age", 100]
GRID = ["grid", "m68-paper", *SMALL_FLAGS]
BOTH = pytest.mark.parametrize("command", [SIMULATE, GRID], ids=["mocks", "grid"])


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.zarr"


def test_mocks_are_extended_without_writing_a_chunk_again(cli, store, unbroken_mocks):
    command = ["simulate", "m68-paper", *SMALL_FLAGS, *LARGE_MOCK_FLAGS, "--out", store, "--realisations"]
    cli(*command, 4)
    before = chunk_stamps(store)
    assert "Simulating chunks: 2/4" in cli(*command, 12).err
    assert before.items() < chunk_stamps(store).items()
    assert_same_bits(opened(store), unbroken_mocks)


def test_a_grid_is_extended_from_where_it_was(cli, store, unbroken_grid):
    cli(*GRID, "--out", store, "--realisations", 37)
    assert "Grid realisations: 37/60" in cli(*GRID, "--out", store, "--realisations", 60).err
    assert_same_bits(opened(store), unbroken_grid)
    assert_same_bits(Grid.open(store).dataset, unbroken_grid)


@BOTH
@pytest.mark.parametrize("count", [2, 4])
def test_a_finished_store_is_left_as_it_is(cli, store, command, count):
    cli(*command, "--out", store, "--realisations", 4)
    before = stamps(store)
    assert "4 " in cli(*command, "--out", store, "--realisations", count).out
    assert stamps(store) == before


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (SIMULATE, [*SIMULATE, "--seed", 1], "seed is 0 there and 1 here"),
        (SIMULATE, [*SIMULATE, "--age", 200], "age_myr is 100.0 there and 200.0 here"),
        (SIMULATE, [*SIMULATE, "--observe"], "observed is False there and True here"),
        (SIMULATE, [*SIMULATE, "--set", "model.delay_myr=7"], "model.delay_myr is 6.0 there and 7.0 here"),
        (SIMULATE, GRID, "the kind is 'mocks' there and 'grid' here"),
        (GRID, [*GRID, "--max-g", 19], "max_g is 20.0 there and 19.0 here"),
        (GRID, [*GRID, "--set", "grid.bins=13"], "grid.bins is 12 there and 13 here"),
        (GRID, [*GRID, "--set", "survey.m10=20.5"], "survey.m10 is 21.05 there and 20.5 here"),
    ],
)
def test_other_settings_are_refused_by_name(cli, store, first, second, named):
    cli(*first, "--out", store, "--realisations", 2)
    before = stamps(store)
    assert named in cli(*second, "--out", store, "--realisations", 3).refusal
    assert stamps(store) == before


@BOTH
def test_a_foreign_folder_or_file_is_refused(cli, tmp_path, command):
    (tmp_path / "thesis.tex").write_text("mine")
    before = stamps(tmp_path)
    for out in (tmp_path, tmp_path / "thesis.tex"):
        assert "not a streamdask store" in cli(*command, "--out", out).refusal
    assert "not a streamdask store" in cli("info", tmp_path).refusal
    assert stamps(tmp_path) == before


def edit_record(store, **changes):
    file = store / "_streamdask/record.json"
    values = json.loads(file.read_text()) | changes
    file.write_text(json.dumps({key: value for key, value in values.items() if value is not None}))


@BOTH
@pytest.mark.parametrize(("change", "named"), [({"format_version": 3}, "format version 3"), ({"id": None}, "damaged")])
def test_a_newer_or_damaged_record_is_refused(cli, store, members, tmp_path, command, change, named):
    cli(*command, "--out", store, "--realisations", 2)
    edit_record(store, **change)
    assert named in cli(*command, "--out", store, "--realisations", 3).refusal
    assert named in cli("info", store).refusal
    assert named in cli("fit", store, "--members", members, "--out", tmp_path / "results").refusal


@BOTH
def test_a_store_of_another_release_is_used_but_not_added_to(cli, store, command):
    cli(*command, "--out", store, "--realisations", 2)
    edit_record(store, streamdask_version="0.0.1")
    assert cli(*command, "--out", store, "--realisations", 2).status == 0
    assert "begun by streamdask 0.0.1" in cli(*command, "--out", store, "--realisations", 3).refusal
    assert " finished: 2 of 2" in cli("info", store).out


DAMAGE = {
    "deleted": lambda file: file.unlink(),
    "emptied": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[: min(1000, file.stat().st_size // 2)]),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["dec/1.0", "dec/.zarray", "realisation/0", ".zmetadata", ".zgroup"])
def test_a_lost_object_of_mocks_is_noticed_and_mended(cli, store, name, damage):
    for count in (2, 4):
        cli(*SIMULATE, "--out", store, "--realisations", count)
    expected, before = opened(store), stamps(store, "*/0.0")
    DAMAGE[damage](store / name)
    assert "unfinished" in cli("info", store).out
    cli(*SIMULATE, "--out", store, "--realisations", 4)
    assert stamps(store, "*/0.0") == before
    assert_same_bits(opened(store), expected)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *(
            (name, damage)
            for name in ("surface_density/0.0", "age/0", "age/.zattrs", ".zmetadata")
            for damage in DAMAGE.values()
        ),
        *(
            (f"_streamdask/{name}", damage)
            for name in ("finished-3", "tables.npz")
            for damage in (DAMAGE["deleted"], lambda file: file.write_bytes(file.read_bytes()[:-100]))
        ),
    ],
)
def test_a_lost_object_of_a_grid_is_noticed_and_mended(cli, store, members, tmp_path, name, damage):
    cli(*GRID, "--out", store, "--realisations", 3)
    expected = opened(store)
    damage(store / name)
    assert "unfinished" in cli("info", store).out
    assert "unfinished or damaged" in cli("fit", store, "--members", members, "--out", tmp_path / "results").refusal
    cli(*GRID, "--out", store, "--realisations", 3)
    assert_same_bits(opened(store), expected)
    assert_same_bits(Grid.open(store).dataset, expected)


def writer(stream, kind):
    if kind == "grid":
        return lambda store, count, seed=0: stream.grid(store, realisations=count, seed=seed)
    return lambda store, count, seed=0: stream.save_mocks(store, 100, count, seed=seed)


def at_once(*runs):
    """The error of each run, or None."""
    start = threading.Barrier(len(runs))
    with ThreadPoolExecutor(len(runs)) as pool:
        futures = [pool.submit(lambda run=run: (start.wait(), run())) for run in runs]
    return [future.exception() for future in futures]


@pytest.mark.parametrize("kind", ["mocks", "grid"])
@pytest.mark.parametrize("counts", [(4, 4), (3, 4), (4, 1)])
def test_two_runs_at_once_leave_the_larger_result(stream, cli, tmp_path, kind, counts):
    write = writer(stream, kind)
    write(tmp_path / "alone", 4)
    for attempt in range(3):
        store = tmp_path / f"shared-{attempt}"
        assert at_once(*(lambda store=store, count=count: write(store, count) for count in counts)) == [None, None]
        assert_same_bits(opened(store), opened(tmp_path / "alone"))
        assert " finished: 4 of 4" in cli("info", store).out


@pytest.mark.parametrize("kind", ["mocks", "grid"])
def test_of_two_runs_at_once_with_other_settings_one_is_refused(stream, tmp_path, kind):
    write = writer(stream, kind)
    for seed in (0, 1):
        write(tmp_path / f"seed-{seed}", 2, seed)
    for attempt in range(4):
        store = tmp_path / f"shared-{attempt}"
        errors = at_once(*(lambda store=store, seed=seed: write(store, 2, seed) for seed in (0, 1)))
        winner = errors.index(None)
        assert "other settings: seed is" in str(errors[1 - winner])
        assert_same_bits(opened(store), opened(tmp_path / f"seed-{winner}"))


def test_two_processes_on_one_store(cli, store, tmp_path, unbroken_mocks):
    command = ["simulate", "m68-paper", *SMALL_FLAGS, *LARGE_MOCK_FLAGS, "--out", store, "--realisations"]
    with running([BIN / "streamdask", *command, 12], tmp_path / "log") as other:
        wait_for(store.exists, "the store", other)
        assert cli(*command, 9).status == 0
        assert other.status() == 0, other.output()
    assert_same_bits(opened(store), unbroken_mocks)


@pytest.mark.parametrize("kind", ["mocks", "grid"])
def test_a_run_does_not_write_into_a_store_that_replaced_its_own(stream, store, tmp_path, monkeypatch, kind):
    write, begin = writer(stream, kind), Store.begin
    write(tmp_path / "other", 2, seed=1)

    def begin_and_be_replaced(self, realisations):
        goal = begin(self, realisations)
        shutil.rmtree(store)
        shutil.copytree(tmp_path / "other", store)
        return goal

    monkeypatch.setattr(Store, "begin", begin_and_be_replaced)
    with pytest.raises(StreamdaskError, match="deleted or replaced"):
        write(store, 4)
    assert_same_bits(opened(store), opened(tmp_path / "other"))
