import copy
import gc
import hashlib
import os
import runpy
import shutil

import pytest
from hypothesis import settings

from support import ROOT, STARTUP, shared_file, unavailable

# One cache for all tests and their subprocesses, apart from the user's own.
os.environ.setdefault("STREAMDASK_CACHE", str(ROOT / ".streamdask_cache"))
# Without these, botocore would look for credentials at the cloud's metadata address.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="test-key", AWS_SECRET_ACCESS_KEY="test-secret")
os.environ["MPLBACKEND"] = "Agg"
# Dask's watch on itself keeps a tenth of a core busy even when a cluster is idle.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL="2s",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="5s",
)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP), os.environ.get("PYTHONPATH")]))
runpy.run_path(str(STARTUP / "sitecustomize.py"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def m68():
    from streamdask import Stream

    return Stream.load("m68-paper")


@pytest.fixture(scope="session")
def m68_members():
    return shared_file("data/members/m68.fits")


@pytest.fixture(scope="session")
def m68_grid(m68):
    return m68.grid(realisations=200)


@pytest.fixture(scope="session")
def m68_full_grid(m68):
    return m68.grid(realisations=150, selection="full")


@pytest.fixture(scope="session")
def m68_with_maps(m68):
    dust, m10 = (
        shared_file("data/maps/sfd_ebv_nside64_galactic_ring.fits"),
        shared_file("data/maps/m10_nside64_icrs_ring.npy"),
    )
    isochrones = shared_file("data/isochrones/parsec_gaia_old_derived.csv")
    return m68.replace({"survey.dust_file": dust, "survey.m10_file": m10, "population.isochrone_file": isochrones})


@pytest.fixture(scope="session", autouse=True)
def remembered_ridges():
    """Many tests fit the same stars, so each process keeps its ridges, by all that they depend on."""
    from streamdask._utils.memo import _contents
    from streamdask.simulation.galaxy_ridge import RidgeMaker

    ridges, compute = {}, RidgeMaker.at

    def at(maker, offsets):
        if "digest" not in vars(maker):
            vars(maker)["digest"] = hashlib.sha256(b"".join(_contents(maker))).digest()
        if (key := (maker.digest, offsets.tobytes())) not in ridges:
            ridges[key] = compute(maker, offsets)
        return copy.deepcopy(ridges[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RidgeMaker, "at", at)
        yield


@pytest.fixture
def blank_figures(monkeypatch):
    """A report's figures are plotted but not rendered, which takes a second or two. For tests that look at none."""
    monkeypatch.setattr("streamdask.report.page._saved", lambda figure, dpi: b"")


@pytest.fixture
def page():
    """A page in headless Chromium, which can reach only files and this machine's servers."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or unavailable("Chromium is not on the PATH")
    offline = [f"--disable-{each}" for each in ("gpu", "quic", "background-networking", "component-update", "sync")]
    offline.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page(viewport={"width": 1400, "height": 800})
        page.route(lambda url: not url.startswith(("file:", "http://127.0.0.1:")), lambda route: route.abort())
        page.set_default_timeout(120_000)
        yield page
        browser.close()


# One process runs all of such a folder, since its files share costly fixtures. Any other file is a group of its own.
WHOLE_FOLDERS = ("parallel", "census", "calibration")
# The longest groups go first, so that no process is left alone with one at the end.
LONGEST = (
    *("test_notebooks", "parallel", "census", "test_measure", "test_inference", "test_field_search", "test_docstrings"),
    *("test_docs", "test_commands", "calibration", "test_limits", "test_init", "test_installed", "test_selection"),
    *("test_python", "test_engine", "test_marginal_coverage", "test_esa", "test_mass", "test_selected_stars"),
)


def group_of(item):
    return item.path.parent.name if item.path.parent.name in WHOLE_FOLDERS else item.path.stem


@pytest.hookimpl(tryfirst=True)  # xdist reads the marks in this same hook.
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
    items.sort(key=lambda item: LONGEST.index(group_of(item)) if group_of(item) in LONGEST else len(LONGEST))
    gc.freeze()  # All that has been imported stays.
