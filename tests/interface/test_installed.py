"""The wheel with no extras, run outside the checkout and offline, by a user who has no settings or cannot write."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from astropy.table import Table
from packaging.requirements import Requirement
from parallel.harness import can_mount
from public_lists import serving

from support import ROOT, unavailable

# As sitecustomize it also holds in child processes, and stops one before it connects to anything but our own server.
GUARD = """
import os, sys

def stay_offline(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        if (arguments[1] if event == "socket.connect" else arguments)[:2] == ("127.0.0.1", {port}):
            return
        with open({log!r}, "a") as log:
            print(sys.argv, arguments, file=log)
        os._exit(9)

sys.addaudithook(stay_offline)
"""
IMPORTS = """
import importlib.util, sys
import streamdask.cli
assert streamdask.__file__.startswith(sys.prefix), streamdask.__file__
assert not any(map(importlib.util.find_spec, ["pytest", "s3fs", "sphinx"])), "an extra is installed"
import streamdask.dynamics.potential
streamdask.dynamics.potential.galpy_module("orbit")
streamdask.dynamics.potential.galpy_module("actionAngle")
"""
# Both runs are in one process, since each process must compile some kernels.
RUNS = """
import os, sys
import streamdask.cli
assert streamdask.__file__.startswith(sys.prefix), streamdask.__file__
assert not any(os.access(folder, os.W_OK) for folder in (".", "/tmp", sys.prefix, os.environ["HOME"]))
results, members = sys.argv[1:]
for words in (["--out", f"{results}/mock"], [f"--out={results}/list", "--members", members]):
    sys.argv[1:] = ["run", "m68", "--draws", "8", "--realisations", "10", *words]
    assert streamdask.cli.main() == 0
"""
# In a mount namespace, where the disks are read-only but for the folder $0.
READ_ONLY = """set -e
mount --bind "$0" "$0"
for folder in . / /tmp /var/tmp; do mount -o remount,bind,ro "$(findmnt -no TARGET -T "$folder" | tail -n 1)"; done
exec "$@"
"""


def dependencies(distribution):
    """The installed distributions that pip would bring with this one, if no extra were asked for."""
    found, waiting = {}, [(distribution, "")]
    while waiting:
        parent, extra = waiting.pop()
        for needed in map(Requirement, parent.requires or []):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                for key in {(needed.name, each) for each in ("", *needed.extras)} - found.keys():
                    found[key] = metadata.distribution(needed.name)
                    waiting.append((found[key], key[1]))
    return [distribution for (_, extra), distribution in found.items() if not extra]


def install_plainly(wheel, prefix):
    """Make an environment with the wheel, and links to our copies of its dependencies. Give its site-packages."""
    venv.create(prefix, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
    zipfile.ZipFile(wheel).extractall(site)
    for distribution in dependencies(metadata.Distribution.at(next(site.glob("*.dist-info")))):
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (site / name).is_symlink():
                (site / name).symlink_to(distribution.locate_file(name))
    return site


@pytest.fixture(scope="module")
def run_installed(tmp_path_factory):
    root = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", root, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site = install_plainly(next(root.glob("*.whl")), root / "environment")
    # As in an image that was run once as it was built. The maps' kernels are left for the run to compile.
    for file in ROOT.glob("streamdask/*/__pycache__/*.nb[ic]"):
        if not file.name.startswith("sky_maps."):
            (site / file.relative_to(ROOT)).parent.mkdir(exist_ok=True)
            shutil.copy(file, site / file.relative_to(ROOT))

    def run(words, home, log, port=0, within=()):
        (site / "sitecustomize.py").write_text(GUARD.format(port=port, log=str(log)))
        environment = os.environ | {"PYTHONPATH": "", "HOME": str(home), "no_proxy": "*"}
        command = [*within, root / "environment/bin/python", "-c", *words]
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
        assert not log.exists(), log.read_text()
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stderr

    return run


def test_galpy_stays_offline_for_a_user_with_no_settings(run_installed, tmp_path):
    run_installed([IMPORTS], tmp_path, tmp_path / "went-online")
    assert not (tmp_path / ".galpyrc").exists()


def test_a_user_who_can_write_only_the_results_measures_a_mock_and_a_list_by_its_address(
    run_installed, tmp_path, m68, m68_grid
):
    home, results = tmp_path / "home", tmp_path / "results"
    for folder in (home, results):
        folder.mkdir()
    if not can_mount(results):
        unavailable("a mount namespace cannot be made here")
    shutil.copy(ROOT / ".galpyrc", home)
    mock_list = m68.mock_catalogue(1400, rate=5, seed=1)[["ra", "dec", "phot_g_mean_mag"]]
    Table.from_pandas(mock_list).write(tmp_path / "members.fits")

    read_only = ["unshare", "--map-root-user", "--mount", "sh", "-c", READ_ONLY, results]
    with serving({"/lists/M68.fits": tmp_path / "members.fits"}) as server:
        words, port = [RUNS, results, f"{server}/lists/M68.fits"], server.rpartition(":")[2]
        errors = run_installed(words, home, results / "went-online", port, read_only)
    mock, listed = (json.loads((results / name / "summary.json").read_text()) for name in ("mock", "list"))
    assert mock["n_stars"] > 100
    assert listed["n_stars"] == m68_grid.fit(mock_list).summary["n_stars"] > 50
    assert errors.count("Set NUMBA_CACHE_DIR") == 1 and "Traceback" not in errors
    assert sorted(each.name for each in results.iterdir()) == ["list", "mock"]
