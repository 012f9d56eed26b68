"""Whether a catalogue's rows are all of Gaia's. The fit of the field takes a missing member for one never stripped."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.errors import Notice
from streamdask.inference.observations import OBSERVABLES
from streamdask.inference.score import Sample
from streamdask.selection.field_band import FieldRows
from streamdask.selection.footprint import AngleBins

# These withdraw a result.
FAILING_CODES = ("rows_lack_values", "rows_were_cut")

_MOST_LOST = 0.1
# Of n candidates' range, 2/n of like stars lie outside by chance. The field is not quite like the stream.
_CHANCE_STARS = 6.0
# A third of the stars per deg² at G < 20 at the Galactic poles, and the magnitudes in which they grow by e.
_SPARSE_PER_DEG2, _COUNTS_SCALE_MAG = 550.0, 2.4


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
            f"{share:.0%} of the rows about the stream lack a colour, a parallax or a proper motion, so as many of its "
            "members may be lost. Fill those in from Gaia's own table.",
        )


def sparseness(rows: FieldRows, area_deg2: float, max_g: float | None) -> Iterator[Notice]:
    """A random sample cannot be told from rows that were cut where no member lies, so this only warns."""
    least = _SPARSE_PER_DEG2 * np.exp((min(max_g or 20, 20) - 20) / _COUNTS_SCALE_MAG)
    if not rows.is_planned and (density := rows.in_band / area_deg2) < least:
        yield Notice(
            "sparse_rows",
            f"There are {density:.0f} rows per deg², far fewer than Gaia has anywhere. If they are a sample, the mass "
            "loss or its limit is too low. State the share that they hold in search.completeness.",
        )


def earlier_cuts(candidates: Sample, members: Sample, bins: AngleBins) -> Iterator[Notice]:
    """Name the quantities in which many mock `members` lie outside the range of the candidates in their bin."""
    for name, share in shares_outside(candidates, members, bins).items():
        if share > _MOST_LOST:
            yield Notice(
                "rows_were_cut",
                f"The rows seem to have been cut in {name}, which loses {share:.0%} or more of the stream's members. "
                "Give them without that cut"
                + (", or lower --max-g to where all of them reach." * (name == "G") or "."),
            )


def shares_outside(candidates: Sample, members: Sample, bins: AngleBins) -> dict[str, float]:
    """Return the share of the members outside the candidates' range in parallax and in G, beyond that of chance."""

    def values(stars: Sample) -> Array:
        return np.transpose([stars.observations.values[:, OBSERVABLES.index("parallax")], stars.magnitudes[:, 0]])

    real, mock = values(candidates), values(members)
    of_real, of_mock = (bins.index(each.observations.places) for each in (candidates, members))
    lost, total = np.zeros(2), 1e-300
    for index in np.unique(of_real):
        own, weights = real[of_real == index], members.weights * (of_mock == index)
        # The field has hardly any giants like the stream's, so its brightest star says nothing.
        outside = weights @ ((mock < [own[:, 0].min(), -np.inf]) | (mock > own.max(axis=0)))
        lost, total = lost + np.maximum(outside - weights.sum() * _CHANCE_STARS / len(own), 0), total + weights.sum()
    return dict(zip(("parallax", "G"), (lost / total).tolist(), strict=True))
