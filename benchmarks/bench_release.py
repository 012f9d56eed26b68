"""`run` on M68's list, and the demo, against release 0.3.0 in the same run. It needs the git history."""

import compileall
import shutil
import subprocess
import tempfile
from pathlib import Path

from common import SHARED, command, show

RELEASE, ROOT = "3ec9eba", Path(__file__).parent.parent
LIST, FULL = ["--members", (SHARED / "members" / "m68.fits").resolve()], ["--selection", "full"]
# The words for the release and for today. The demo's are those of each one's Makefile.
CASES = {
    "M68's list": ((LIST, LIST), "at most 0.5, and 1 GB"),
    "the demo": ((FULL, [*FULL, "--realisations", "100"]), "at most 1"),
}

with tempfile.TemporaryDirectory() as name:
    release, today = trees = Path(name) / "release", Path(name) / "today"
    subprocess.run(["git", "archive", "--output", f"{name}/release.tar", RELEASE, "streamdask"], cwd=ROOT, check=True)
    shutil.unpack_archive(f"{name}/release.tar", release)
    shutil.copytree(ROOT / "streamdask", today / "streamdask", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(name, quiet=1)
    for what, (wordings, target) in CASES.items():
        for state in ("first run", "warm cache"):
            (then, _), (now, megabytes) = (
                command("run", "m68", *words, "--out", tree / what / state, cwd=tree, STREAMDASK_CACHE=f"{tree}/cache")
                for tree, words in zip(trees, wordings, strict=True)
            )
            show(f"{what}, {state}", f"{now:.0f} s of {then:.0f}: {now / then:.2f}; {megabytes:.0f} MB", target)
