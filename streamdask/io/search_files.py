"""Building the area that a list's search covered, and reading its MOC."""

from __future__ import annotations

import gzip
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamdask.config.galaxy import Cluster
from streamdask.config.search import Search
from streamdask.dynamics.frames import direction
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location, explained, read_input
from streamdask.io.tables.sniffing import to_utf8
from streamdask.survey.search_area import BoxArea, CircleArea, MocArea, PolygonArea, SearchArea

_CELLS = 12 * 4**29
_DS9_REGION = re.compile(r"(?i)\b(circle|polygon|box|ellipse|annulus)\b")


def build_search_area(
    search: Search, cluster: Cluster, storage_options: Mapping[str, Any] | None = None
) -> SearchArea | None:
    """Return the sky that the list's search covered, or None if the stream file does not say."""
    if search.radius_deg is not None:
        return CircleArea(direction(np.array(cluster.ra_deg), np.array(cluster.dec_deg)), search.radius_deg)
    if search.ra_deg or search.dec_deg:
        return BoxArea(search.ra_deg or (0, 360), search.dec_deg or (-90, 90))
    if search.polygon_deg is not None:
        polygon = PolygonArea.through(search.polygon_deg)
        for notice in polygon.bulge_warnings():
            notice.warn()
        return polygon
    return None if search.moc is None else read_moc(Location.of(search.moc, storage_options))


def read_moc(location: Location) -> MocArea:
    """Read a spatial MOC in any of the IVOA's three forms: FITS, JSON or text."""
    from mocpy import MOC

    data = read_input(location, "MOC")
    with explained(location, "a MOC of the sky"):
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        if data.startswith(b"SIMPLE"):
            _check_header(data, location)
            moc = MOC.from_fits(io.BytesIO(data))
        else:
            moc = _from_text(to_utf8(data).decode(), location)
        ranges = np.array(moc.to_depth29_ranges).astype(np.int64).reshape(-1, 2)
    if not len(ranges):
        raise StreamdaskError(f"The MOC {location} covers no sky. Check that it is the right file.")
    if ranges.min() < 0 or ranges.max() > _CELLS or np.any(np.diff(ranges.ravel()) < 0):
        raise StreamdaskError(f"The MOC {location} has cells that are not on the sky, or out of order. Write it again.")
    return MocArea(ranges)


def _from_text(text: str, location: Location) -> Any:
    """mocpy takes neither the comments that Aladin writes nor the commas of the standard's first version."""
    from mocpy import MOC

    if not (text := re.sub(r"#.*", "", text).strip()):
        raise StreamdaskError(f"The MOC {location} is empty. Check that it is the right file.")
    if _DS9_REGION.search(text):
        raise StreamdaskError(
            f"{location} is a region, as DS9 writes them, and not a MOC. Give its shape as search.polygon_deg or "
            "search.radius_deg, or convert it to a MOC with mocpy or Aladin."
        )
    try:
        if text.startswith("{"):
            return MOC.from_string(text, "json")
        return MOC.from_string(re.sub(r"[,;\s]+", " ", text.removeprefix("s")).strip(), "ascii")
    except (OSError, ValueError):
        raise StreamdaskError(
            f"{location} is not a MOC of the sky. As text, one lists HEALPix orders and their cells, as in "
            "'3/300 301 4/1300-1305'. Make one with mocpy or Aladin."
        ) from None


def _check_header(data: bytes, location: Location) -> None:
    """mocpy would read a MOC of another frame or of time as one in ICRS, and a part of a file as the whole."""
    from astropy.io import fits

    file = io.BytesIO(data)
    fits.Header.fromfile(file)
    header = fits.Header.fromfile(file)
    kind, frame = str(header.get("MOCDIM", "SPACE")).strip(), str(header.get("COORDSYS", "C")).strip()
    if str(header.get("ORDERING")).strip() not in ("NUNIQ", "RANGE") or kind != "SPACE" or frame != "C":
        raise StreamdaskError(f"{location} is not a MOC of the sky in ICRS. Make one with mocpy or Aladin.")
    if len(data) < file.tell() + header["NAXIS1"] * header["NAXIS2"]:
        raise StreamdaskError(f"The MOC {location} is cut short. Fetch it again.")
