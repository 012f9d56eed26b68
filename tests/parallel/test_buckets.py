"""S3, through s3fs and moto's server."""

import json
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pandas as pd
import pytest
from astropy.table import Table
from distributed import get_task_stream
from parallel.harness import SMALL, SMALL_FLAGS, assert_same_bits, opened, wait_for
from parallel.servers import Relay, moto_server

from streamdask import Grid, ReadOptions, StreamdaskError, census
from streamdask.io.paths import Location
from streamdask.io.tables import open_catalogue

KEY, SECRET, TOKEN = "dummy-key-7a1", "dummy/secret-7a1", "dummy-token-7a1"
GRID = ["grid", "m68-paper", *SMALL_FLAGS]
SIMULATE = ["simulate", "m68-paper", *SMALL_FLAGS, "--age", 100]


@pytest.fixture(scope="module")
def moto_port(tmp_path_factory):
    with moto_server(tmp_path_factory.mktemp("moto")) as port:
        yield port


@pytest.fixture
def relay(moto_port, monkeypatch):
    """The way to the bucket, which the AWS variables name."""
    relay = Relay(moto_port)
    variables = {"ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET, "SESSION_TOKEN": TOKEN, "ENDPOINT_URL": relay.url}
    variables |= {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1", "MAX_ATTEMPTS": "1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    for name in ("AWS_ENDPOINT_URL_S3", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    yield relay
    relay.close()


@pytest.fixture
def direct(moto_port, relay):
    return {"endpoint_url": f"http://127.0.0.1:{moto_port}", "key": KEY, "secret": SECRET, "token": TOKEN}


@pytest.fixture
def s3(direct):
    return fsspec.filesystem("s3", use_listings_cache=False, **direct)


@pytest.fixture
def bucket(s3):
    name = f"s3://streams-{uuid.uuid4().hex}"
    s3.mkdir(name)
    return name


def assert_no_credential(s3, bucket, *logs):
    objects = s3.cat(s3.find(bucket))
    assert objects
    for text in (*objects.values(), *(log.encode() for log in logs)):
        assert b"-7a1" not in text


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("on_workers", [False, True], ids=["threads", "workers"])
def test_the_commands_with_aws_variables(cli, stream, s3, bucket, direct, relay, members, request, on_workers):
    cluster = request.getfixturevalue("cluster") if on_workers else None
    flags = ["--scheduler", cluster.address] if cluster else []
    s3.put(str(members), f"{bucket}/members.csv")
    stars = ["--members", f"{bucket}/members.csv"]
    outcomes = [
        cli(*SIMULATE, "--realisations", 3, "--out", f"{bucket}/m.zarr", *flags),
        cli(*GRID, "--realisations", 2, "--out", f"{bucket}/g.zarr", *flags),
        cli(*GRID, "--realisations", 3, "--out", f"{bucket}/g.zarr/", *flags),
        cli("fit", f"{bucket}/g.zarr", *stars, "--out", f"{bucket}/fit", *flags),
        cli(
            "run",
            "m68-paper",
            "--fixed-galaxy",
            *SMALL_FLAGS,
            "--realisations",
            3,
            *stars,
            "--out",
            f"{bucket}/run",
            *flags,
        ),
        cli("info", f"{bucket}/m.zarr"),
        cli("info", f"{bucket}/run/grid.zarr"),
    ]
    assert [outcome.status for outcome in outcomes] == [0] * 7, outcomes
    assert all(" finished: 3 of 3" in outcome.out for outcome in outcomes[-2:])

    grid = stream.grid(realisations=3)
    assert_same_bits(opened(f"{bucket}/m.zarr", storage_options=direct), stream.simulate(100, 3).compute())
    stored = opened(f"{bucket}/g.zarr", storage_options=direct)
    assert_same_bits(stored, grid.dataset)
    assert (stored.surface_density.units, stored.age.units) == ("1 / rad", "Myr")
    assert len(s3.find(f"{bucket}/g.zarr")) < 30
    expected = json.loads(json.dumps(grid.fit(members).summary))
    assert [json.loads(s3.cat(f"{bucket}/{name}/summary.json")) for name in ("fit", "run")] == [expected] * 2

    assert all(f"Credential={KEY}/".encode() in head for head in relay.heads)
    assert_no_credential(s3, bucket, str(outcomes), cluster.logs() if cluster else "")


def test_storage_options_reach_the_workers(stream, cluster, s3, bucket, direct, relay, raw_rows, members):
    relay.close()  # So the AWS variables lead nowhere.
    s3.pipe(f"{bucket}/rows.parquet", raw_rows.to_parquet())
    with cluster.client():
        stream.save_mocks(f"{bucket}/m.zarr", 100, 3, storage_options=direct)
        stream.grid(f"{bucket}/g.zarr", realisations=2, storage_options=direct)
        selection = stream.select(f"{bucket}/rows.parquet", options=ReadOptions(storage_options=direct))
    result = Grid.open(f"{bucket}/g.zarr", storage_options=direct).fit(members)
    result.save(f"{bucket}/fit", storage_options=direct)
    assert_same_bits(opened(f"{bucket}/m.zarr", storage_options=direct), stream.simulate(100, 3).compute())
    assert result.summary == stream.grid(realisations=2).fit(members).summary
    pd.testing.assert_frame_equal(selection.stars, stream.select(raw_rows).stars, check_exact=True)
    assert_no_credential(s3, bucket, cluster.logs())


def test_a_census_is_named_tasks_that_read_and_write_a_bucket(m68, cluster, s3, bucket, direct, relay):
    relay.close()
    stars = m68.mock_catalogue(600, rate=10, seed=1).assign(cluster="NGC 4590")
    s3.pipe(f"{bucket}/lists.parquet", stars.to_parquet())
    clusters = Table([{"name": "M68", **m68.config.cluster.model_dump(exclude_none=True)}])
    settings = {"out": f"{bucket}/census", "engine": "orbits", "draws": 8, "realisations": 1, "storage_options": direct}
    settings["overrides"] = SMALL | {"grid.max_age_myr": 2000}
    with cluster.client():
        with get_task_stream() as first:
            table = census(f"{bucket}/lists.parquet", clusters=clusters, **settings)
        with get_task_stream() as second:
            again = census(f"{bucket}/lists.parquet", clusters=clusters, **settings)
    assert table["mass_loss"].unit == "solMass / Myr" and table["mass_loss"][0] == again["mass_loss"][0] > 0
    assert "members_lost_cluster" in table["warning_codes"][0].split(",")  # a warning of init's
    worked, resumed = (" ".join(str(task["key"]) for task in each.data) for each in (first, second))
    assert all(name in worked for name in ("fit-galaxy", "measure-stream", "M68", "draw-galaxies", "fit-draws"))
    assert "draw-galaxies" not in resumed
    assert all(s3.exists(f"{bucket}/census/{name}") for name in ("census.ecsv", "report.html", "M68/report.html"))
    assert_no_credential(s3, bucket, cluster.logs())


def test_mistakes_in_a_bucket_are_refused(cli, s3, bucket):
    s3.pipe(f"{bucket}/thesis/chapter.tex", b"mine")
    for out in ("thesis", "thesis/chapter.tex"):
        assert "not a streamdask store" in cli(*GRID, "--out", f"{bucket}/{out}").refusal
    assert "bucket does not exist" in cli(*GRID, "--out", f"{bucket}-typo/g.zarr").refusal
    assert "does not exist" in cli("info", f"{bucket}/g.zarr").refusal
    assert len(s3.find(bucket)) == 1


def test_only_the_first_of_two_runs_can_claim_a_store(bucket):
    record = Location.of(f"{bucket}/record.json")
    record.write(b"first", replace=False)
    with pytest.raises(FileExistsError):
        record.write(b"second", replace=False)
    assert record.read() == b"first"


def through_an_outage(relay, capsys, close_at, action):
    relay.close_at = close_at
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(action)
        wait_for(lambda: future.done() or "does not answer" in capsys.readouterr().err, "the notice")
        assert relay.closed.is_set() and not future.done(), future.exception()
        relay.open()
        return future.result()


@pytest.mark.parametrize("moment", [b"record.json", b"/ra/0.0", b"/.zmetadata"])
def test_mocks_wait_for_a_bucket(stream, bucket, direct, relay, capsys, moment):
    through_an_outage(relay, capsys, moment, lambda: stream.save_mocks(f"{bucket}/m.zarr", 100, 3))
    assert_same_bits(opened(f"{bucket}/m.zarr", storage_options=direct), stream.simulate(100, 3).compute())


def test_a_grid_waits_for_a_bucket(stream, bucket, direct, relay, capsys):
    through_an_outage(relay, capsys, b"/surface_density/0.0", lambda: stream.grid(f"{bucket}/g.zarr", realisations=2))
    assert_same_bits(opened(f"{bucket}/g.zarr", storage_options=direct), stream.grid(realisations=2).dataset)


def test_reading_parquet_waits_for_a_bucket(s3, bucket, relay, raw_rows, capsys):
    s3.pipe(f"{bucket}/rows.parquet", raw_rows.to_parquet())
    (partition,) = open_catalogue(f"{bucket}/rows.parquet").partitions
    stars = through_an_outage(relay, capsys, b"bytes=4-", partition)
    assert (stars.columns["ra"] == raw_rows.ra).all()


@pytest.mark.parametrize("on_workers", [False, True], ids=["threads", "workers"])
def test_a_run_that_gave_up_on_a_bucket_goes_on(cli, stream, bucket, direct, relay, monkeypatch, request, on_workers):
    cluster = request.getfixturevalue("cluster") if on_workers else None
    monkeypatch.setenv("STREAMDASK_STORAGE_PATIENCE", "0")
    store = f"{bucket}/m.zarr"
    command = [*SIMULATE, "--out", store, *(["--scheduler", cluster.address] if cluster else []), "--realisations"]
    cli(*command, 2)
    relay.close_at = b"/ra/1.0"
    outcome = cli(*command, 4)
    assert f"Cannot reach {store}" in outcome.refusal
    relay.open()
    assert "unfinished: 2 of 4" in cli("info", store).out
    relay.heads.clear()
    assert "Simulating chunks: 1/2" in cli(*command, 4).err
    assert not [head for head in relay.heads if b"/ra/0.0" in head]
    assert_same_bits(opened(store, storage_options=direct), stream.simulate(100, 4).compute())
    assert "-7a1" not in outcome.err + (cluster.logs() if cluster else "")


@pytest.mark.parametrize(("protocol", "package", "extra"), [("s3", "s3fs", "s3"), ("gs", "gcsfs", "gcs")])
def test_a_missing_extra_is_named(relay, protocol, package, extra):
    code = f"import sys; sys.modules['{package}'] = None; from streamdask.cli import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", code, "info", f"{protocol}://b/g.zarr"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and f"streamdask[{extra}]" in done.stderr


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        (f"s3://{KEY}:{SECRET}@bucket/g.zarr", "s3://bucket/g.zarr"),
        (f"http://127.0.0.1:8080/a@b/g.zarr?token={TOKEN}", "http://127.0.0.1:8080/a@b/g.zarr"),
    ],
)
def test_a_location_prints_no_credential(relay, url, shown):
    location = Location.of(url, {"secret": SECRET})
    assert (str(location), repr(location)) == (shown, f"Location('{shown}')")


def test_aws_variables_fill_only_what_the_options_leave_open(relay):
    options = Location.of("s3://b/g", {"client_kwargs": {"region_name": "eu-west-1"}}).storage_options
    assert options["client_kwargs"] == {"region_name": "eu-west-1"}
    assert (options["key"], options["endpoint_url"]) == (KEY, relay.url)
    for given in ({"anon": True}, {"profile": "other"}, {"key": "other", "secret": "other"}):
        assert "-7a1" not in str(Location.of("s3://b/g", given).storage_options)


@pytest.mark.parametrize(
    ("settings", "endpoint"),
    [("endpoint_override=127.0.0.1:9", "https"), ("scheme=http&endpoint_override=127.0.0.1%3A9", "http")],
)
def test_an_address_names_its_own_server_before_all_else(relay, settings, endpoint):
    location = Location.of(f"s3://b/g/?{settings}&region=north", {"client_kwargs": {"endpoint_url": relay.url}}) / "a"
    assert location.url == "s3://b/g/a"
    assert location.storage_options["endpoint_url"] == f"{endpoint}://127.0.0.1:9"
    assert location.storage_options["client_kwargs"] == {"region_name": "north"}


@pytest.mark.parametrize(
    ("settings", "words"), [("endpoint=x", "Did you mean 'endpoint_override'"), ("endpoint_override=", "names no http")]
)
def test_a_wrong_setting_in_an_address_is_refused(relay, settings, words):
    with pytest.raises(StreamdaskError, match=words):
        Location.of(f"s3://b/g?{settings}")


def test_a_patience_that_is_no_number_is_refused(relay, monkeypatch):
    monkeypatch.setenv("STREAMDASK_STORAGE_PATIENCE", "2 min")
    with pytest.raises(StreamdaskError, match="STREAMDASK_STORAGE_PATIENCE is '2 min'"):
        Location.of("s3://b/g")
