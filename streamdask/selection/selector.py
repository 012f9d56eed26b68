"""The steps of the selection, in order, with the count after each."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.cuts import Neighbours, Query, Window
from streamdask.dynamics.track import SkyTrack
from streamdask.errors import Notice
from streamdask.selection.bundle import Bundle
from streamdask.selection.colour_magnitude import Polygons
from streamdask.selection.footprint import Footprint
from streamdask.selection.preselection import NEEDED_COLUMNS, Volume
from streamdask.selection.quality import directions_of, quality_cuts
from streamdask.survey.gaia import Gaia, distance_modulus
from streamdask.survey.sky_maps import Dust

SelectionKind = Literal["members", "full"]
Counts = list[tuple[str, int]]

POSITION_AND_G = ("ra", "dec", "phot_g_mean_mag")
FULL_COLUMNS = (*POSITION_AND_G, *NEEDED_COLUMNS, "bp_rp")


@dataclass(frozen=True)
class SelectionTables:
    """What a selection needs beside its settings. A grid stores these tables, so that `fit` needs no potential."""

    track: SkyTrack
    sky_frame: Array
    dust: Dust
    bundle: Bundle | None = None
    polygons: Polygons | None = None


@dataclass
class CutFlow:
    """Stars on their way through the cuts."""

    stars: Columns
    counts: Counts = field(default_factory=list)

    def keep(self, label: str, passing: Array) -> None:
        self.stars = take(self.stars, passing)
        self.counts.append((label, len(self.stars["ra"])))


@dataclass(frozen=True)
class Selector:
    """Applies the same cuts to real and mock stars.

    With an orbit bundle and polygons among its tables, this is the paper's full selection. Without them, it makes the
    three cuts on a member list: the window, the limit on G and the main component.
    """

    query: Query
    window: Window
    tables: SelectionTables
    threshold: float  # of the pre-selection
    max_g: float | None

    @property
    def kind(self) -> SelectionKind:
        return "members" if self.tables.bundle is None else "full"

    @cached_property
    def footprint(self) -> Footprint:
        tables = self.tables
        return Footprint(self.query, self.window, tables.track, tables.sky_frame, tables.dust.maps_with_holes)

    @cached_property
    def volume(self) -> Volume:
        assert self.tables.bundle is not None
        return Volume(self.tables.bundle)

    def reddened(self, stars: Columns, sign: int = 1) -> Columns:
        """Put the dust back into magnitudes that a catalogue has taken it out of; or take it out, with sign −1."""
        shifts = zip(("phot_g_mean_mag", "bp_rp"), self.tables.dust.reddening(directions_of(stars)), strict=True)
        return stars | {name: stars[name] + sign * shift for name, shift in shifts if name in stars}

    def skipped_cuts(self, names: frozenset[str]) -> list[Notice]:
        """Warn of each cut of the full selection that needs a column which is not among these."""
        needs: dict[str, tuple[str, ...]] = {
            f"The cut on {name}": (name,) for name in ("ruwe", "visibility_periods_used", "duplicated_source")
        }
        needs |= {"The pre-selection": NEEDED_COLUMNS, "The colour–magnitude cut": ("bp_rp",)}
        absent = {cut: [name for name in columns if name not in names] for cut, columns in needs.items()}
        return [
            Notice("cut_skipped", f"{cut} was skipped: no column {', '.join(missing)}.")
            for cut, missing in absent.items()
            if missing
        ]

    def pass_quality(self, stars: Columns) -> tuple[Array, Counts]:
        """Return which stars pass the query's cuts and the masks, and how many are left after each."""
        passing, counts = np.ones(len(stars["ra"]), bool), []
        for cut in quality_cuts(self.query):
            if cut.column in stars:
                passing &= cut.passes(stars)
                counts.append((cut.label, int(np.count_nonzero(passing))))
        if self.footprint.has_masks:
            passing &= self.footprint.is_unmasked(stars)
            counts.append(("outside the masks", int(np.count_nonzero(passing))))
        return passing, counts

    def candidates(self, stars: Columns, passing: Array) -> CutFlow:
        """Apply the pre-selection and the colour–magnitude cut to the stars that are still passing."""
        cut_flow = CutFlow(stars)
        if all(name in stars for name in NEEDED_COLUMNS):
            cut_flow.keep("pre-selected", self.volume.passes(stars, self.threshold, passing))
        else:
            cut_flow.stars = take(stars, passing)
        if "angle" not in cut_flow.stars:
            cut_flow.stars = self.footprint.locate(cut_flow.stars)
        if "bp_rp" in stars and self.tables.polygons is not None:
            cut_flow.keep(
                "in the colour–magnitude polygons", self.tables.polygons.contain(*self.intrinsic(cut_flow.stars))
            )
        return cut_flow

    def intrinsic(self, stars: Columns) -> tuple[Array, Array]:
        """BP−RP and M_G of located stars, dereddened, at the distance read from the track."""
        clear = self.reddened(stars, -1)
        return clear["bp_rp"], clear["phot_g_mean_mag"] - distance_modulus(stars["distance"])

    def cut_to_window(self, cut_flow: CutFlow) -> None:
        """Apply the cuts that every selection ends with. Stars of the envelope are kept, and marked as such."""
        cut_flow.keep("within the sky limits", self.footprint.in_sky_limits(cut_flow.stars))
        cut_flow.keep("in the window", self.footprint.in_window(cut_flow.stars))
        if self.max_g is not None:
            cut_flow.keep(f"G < {self.max_g:g}", self.bright_enough(cut_flow.stars))
        cut_flow.stars["main_component"] = self.footprint.in_main_component(cut_flow.stars)
        if not self.window.include_envelope:
            cut_flow.counts.append(("in the main component", int(np.count_nonzero(cut_flow.stars["main_component"]))))

    def bright_enough(self, stars: Columns) -> Array:
        return stars["phot_g_mean_mag"] < (np.inf if self.max_g is None else self.max_g)

    def select_list(self, stars: Columns) -> CutFlow:
        """Select from a member list or a mock. Neither has a field around it, so isolated stars are kept."""
        if self.kind == "members":
            cut_flow = CutFlow(self.footprint.locate(stars))
        else:
            passing, counts = self.pass_quality(stars)
            cut_flow = self.candidates(stars, passing)
            cut_flow.counts = counts + cut_flow.counts
        self.cut_to_window(cut_flow)
        return cut_flow

    def weigh_mocks(self, gaia: Gaia, stars: Columns, sky: Array, rng: np.random.Generator) -> Columns:
        """Observe and select located mock stars. Each one's `weight` is multiplied by its chance of being seen."""
        if self.kind == "members":
            return stars | {"weight": stars["weight"] * gaia.chance_seen(sky[2], stars["direction"], self.max_g)}
        measured, chance = gaia.observe_weighted(np.ascontiguousarray(sky), stars["direction"], self.max_g, rng)
        stars = stars | measured | {"weight": stars["weight"] * chance}
        return self.candidates(stars, self.pass_quality(stars)[0] & self.bright_enough(stars)).stars

    def __reduce__(self) -> tuple[Any, ...]:
        return Selector, (self.query, self.window, self.tables, self.threshold, self.max_g)


def has_neighbours(settings: Neighbours, stars: Columns, among: Columns | None = None) -> Array:
    """Return whether enough other stars lie near each star on the sky."""
    from scipy.spatial import KDTree

    if settings.minimum == 0:
        return np.ones(len(stars["ra"]), bool)
    # The distance to the last neighbour needed costs far less than a count in a rich stream.
    needed = settings.minimum + (among is None)
    distances = KDTree(directions_of(stars if among is None else among)).query(directions_of(stars), k=[needed])[0]
    return distances[:, 0] <= 2 * np.sin(np.radians(settings.radius_deg) / 2)
