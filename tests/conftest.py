import os
import shutil

import pytest
from hypothesis import settings

from support import ROOT, shared_file, unavailable

# One cache for all tests and their subprocesses, apart from the user's own.
os.environ.setdefault("STREAMDASK_CACHE", str(ROOT / ".streamdask_cache"))
# Without these, botocore would look for credentials at the cloud's metadata address.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="test-key", AWS_SECRET_ACCESS_KEY="test-secret")
os.environ["MPLBACKEND"] = "Agg"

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


# The longest files go first, so that neither of two workers is left alone with one at the end.
LONGEST = ("test_notebooks", "test_inference", "test_failure", "test_measure", "test_docs", "test_commands")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: LONGEST.index(item.path.stem) if item.path.stem in LONGEST else len(LONGEST))
