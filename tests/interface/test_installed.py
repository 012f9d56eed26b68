"""The wheel, run outside the checkout, offline, by a user with no settings for galpy."""

import json
import os
import subprocess
import sys
import zipfile

from support import ROOT

# As sitecustomize it also holds in child processes, and stops one before it connects.
GUARD = """
import os, sys

def stay_offline(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        with open(os.path.expanduser("~/went-online"), "a") as log:
            print(sys.argv, arguments, file=log)
        os._exit(9)

sys.addaudithook(stay_offline)
"""
SCRIPT = """
import sys
import streamdask.cli
assert streamdask.__file__.startswith(sys.argv[1]), streamdask.__file__
import streamdask.dynamics.potential
streamdask.dynamics.potential.galpy_module("orbit")
streamdask.dynamics.potential.galpy_module("actionAngle")
sys.exit(streamdask.cli.main(["run", "m68", "--realisations", "10", "--out", "results"]))
"""


def test_the_wheel_runs_the_main_job_offline(tmp_path, m68):
    _ = m68.torus
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site, home = tmp_path / "site", tmp_path / "home"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    (site / "sitecustomize.py").write_text(GUARD)
    home.mkdir()
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": str(home)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, site], cwd=home, env=environment, capture_output=True, text=True
    )
    assert not (home / "went-online").exists(), (home / "went-online").read_text()
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads((home / "results" / "summary.json").read_text())["n_stars"] > 100
    assert not (home / ".galpyrc").exists()
