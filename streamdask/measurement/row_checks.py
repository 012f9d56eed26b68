"""Whether a catalogue's rows are all of Gaia's. The fit of the field takes a missing member for one never stripped."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.errors import Notice
from streamdask.inference.score import Sample
from streamdask.selection.field_band import FieldRows
from streamdask.selection.footprint import AngleBins
from streamdask.simulation.mock_sky import COUNTS_SCALE_MAG

_MOST_LOST = 0.1
# Of n candidates' range, 2/n of like stars lie outside by chance. The field is not quite like the stream.
_CHANCE_STARS = 6.0
_SPARSE_PER_DEG2 = 550.0  # A third of the stars at G < 20 at the Galactic poles.
_MOTION_AXES = np.exp(1j * np.pi * np.arange(8) / 8)
# The field has hardly any stars bluer than a metal-poor turn-off, so a member may be this much bluer than them all.
_BLUER_MAG = 0.05


def quality_share(candidates: Columns, usual: float, max_ruwe: float) -> float:
    """Return the share of the members that pass the quality cuts. The candidates show it, unless they were cut before.

    A flag that never varies, as in a plain mock, has cut nothing.
    """
    ruwe = candidates.get("ruwe", np.zeros(1))
    was_cut = np.ptp(ruwe) > 0 and not np.any(ruwe >= max_ruwe)
    return min(float(candidates["is_good"].mean()), usual if was_cut else 1.0)


def lacking_values(rows: FieldRows) -> Iterator[Notice]:
    if (share := rows.incomplete / max(rows.in_band, 1)) > _MOST_LOST:
        yield Notice(
            "rows_lack_values",
            f"{share:.0%} of the rows about the stream lack a G, a colour, a parallax or a proper motion, so as many "
            "of its members may be lost. Fill those in from Gaia's own table.",
            fails=True,
        )


def sparseness(rows: FieldRows, area_deg2: float, max_g: float | None) -> Iterator[Notice]:
    """A random sample cannot be told from rows that were cut where no member lies, so this only warns."""
    least = _SPARSE_PER_DEG2 * np.exp((min(max_g or 20, 20) - 20) / COUNTS_SCALE_MAG)
    if not rows.is_planned and (density := rows.in_band / area_deg2) < least:
        yield Notice(
            "sparse_rows",
            f"There are {density:.0f} rows per deg², far fewer than Gaia has anywhere. If they are a sample, the mass "
            "loss or its limit is too low. State the share that they hold in search.completeness.",
        )


def earlier_cuts(rows: FieldRows, candidates: Sample, members: Sample, bins: AngleBins) -> Iterator[Notice]:
    """Name the quantities in which many mock `members` lie outside the range of the candidates in their bin.

    Hardly any candidates are as bright as the stream's giants, so that side is judged by all the `rows`.
    """
    shares = shares_outside(candidates, members, bins)
    if not rows.is_planned:
        too_bright = members.photometry[:, 0] < rows.brightest
        shares["G, on the bright side"] = float(members.weights @ too_bright / (members.weights.sum() + 1e-300))
    for name, share in shares.items():
        if share > _MOST_LOST:
            yield Notice(
                "rows_were_cut",
                f"The rows seem to have been cut in {name}, which loses {share:.0%} or more of the stream's members. "
                "Give them without that cut"
                + (", or lower --max-g to where all of them reach." * (name == "G") or "."),
                fails=True,
            )


def shares_outside(candidates: Sample, members: Sample, bins: AngleBins) -> dict[str, float]:
    """Return the share of the members outside the candidates' range in each quantity, beyond that of chance."""
    of_real, of_mock = (bins.index(each.observations.places) for each in (candidates, members))
    real, mock = _extents(candidates), _extents(members, _BLUER_MAG)
    lost, total = dict.fromkeys(real, 0.0), 1e-300
    for index in np.unique(of_real):
        own, inside = of_real == index, of_mock == index
        weights = members.weights[inside]
        for name in lost:
            # Few candidates are blue, so colours are judged by those of all the bins.
            judges = real[name] if name == "colour" else real[name][own]
            edges = judges.max(axis=0)
            chance = _CHANCE_STARS * max(len(edges) ** 0.5 / 2, 1) / len(judges)
            lost[name] += max(weights @ np.any(mock[name][inside] > edges, axis=1) - weights.sum() * chance, 0)
        total += weights.sum()
    return {name: float(each / total) for name, each in lost.items()}


def _extents(stars: Sample, bluer_mag: float = 0.0) -> dict[str, Array]:
    """Return how far each star lies in each direction in which a quantity may have been cut, by (star, direction)."""
    _, parallax, along, across, _ = stars.observations.values.T
    g, _, colour = stars.photometry.T
    motions = np.outer(along + 1j * across, _MOTION_AXES).real
    from_isochrone = stars.observations.colours
    return {
        "parallax": np.transpose([parallax, -parallax]),
        "proper motion": np.hstack([motions, -motions]),
        "colour": np.transpose([colour, from_isochrone, -colour - bluer_mag]),
        "G": g[:, None],
    }
