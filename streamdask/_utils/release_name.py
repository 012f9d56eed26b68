"""The name by which two installs tell whether they hold the same code."""

import hashlib
from functools import cache
from pathlib import Path

from streamdask._utils.version import __version__


@cache
def release() -> str:
    """The version, and a checksum of the sources and presets, since clones of different commits share a version."""
    package, checksum = Path(__file__).parents[1], hashlib.sha256()
    names = (file.relative_to(package).as_posix() for suffix in ("py", "toml") for file in package.rglob(f"*.{suffix}"))
    for name in sorted(name for name in names if "/." not in f"/{name}"):
        checksum.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{checksum.hexdigest()[:8]}"
