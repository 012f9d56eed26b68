"""The band of sky about the stream in which the field is fitted, and the cuts that leave its candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array, Columns, concatenate, take
from streamdask.dynamics.frames import direction
from streamdask.inference.observations import Observations
from streamdask.inference.score import MOST_CHI_SQUARED, Locus, Sample
from streamdask.selection.colour_magnitude import colour_residuals
from streamdask.selection.footprint import Footprint
from streamdask.selection.quality import quality_cuts
from streamdask.selection.sky_coverage import in_cells, is_complete
from streamdask.selection.star_cuts import StarCuts
from streamdask.selection.track_residuals import TrackResiduals
from streamdask.survey.gaia import Gaia

QUALITY_FLAGS = ("ruwe", "visibility_periods_used", "duplicated_source")
_PROBE_SPACING_DEG, _ZERO_POINT_MAS, _COMPLETE_G = 0.4, 0.1, 20.0


@dataclass(frozen=True)
class FieldRows:
    """A catalogue's candidates, among `in_band` rows. `covered` marks the cells of sky that it has rows in.

    The column `is_good` says whether a candidate passes the quality cuts. Of the rows, `incomplete` lack a value that
    the fit needs, although others in their cell have it. A download `is_planned` if `query` chose its limits.
    `brightest` is the least G among the rows.
    """

    stars: Columns
    in_band: int
    covered: Array
    incomplete: int = 0
    brightest: float = -np.inf
    is_planned: bool = False

    @classmethod
    def joined(cls, parts: Sequence[FieldRows], covered: Array) -> FieldRows:
        in_band, incomplete = sum(part.in_band for part in parts), sum(part.incomplete for part in parts)
        brightest = min(part.brightest for part in parts)
        return cls(concatenate([part.stars for part in parts]), in_band, covered, incomplete, brightest)


@dataclass(frozen=True)
class FieldBand:
    """The sky within `half_width_deg` of the centre of a `locus` that holds the stream in any Galaxy of the prior."""

    residuals: TrackResiduals
    gaia: Gaia
    locus: Locus
    half_width_deg: float
    velocity_jitter_km_s: float

    @property
    def footprint(self) -> Footprint:
        return self.residuals.selector.footprint

    def across(self, stars: Columns) -> Array:
        """Return the located stars' offsets from the band's middle, in degrees."""
        return stars["track_offset"] - np.interp(stars["angle"], self.locus.nodes, self.locus.centre[:, 0])

    def holds(self, stars: Columns) -> Array:
        """Whether located stars lie in the band."""
        return self.footprint.in_window(stars) & (np.abs(self.across(stars)) < self.half_width_deg)

    def candidates_in(self, rows: Columns, covered: Array) -> FieldRows:
        """Return the candidates of a partition whose complete rows lie in the `covered` cells. Cheap cuts go first."""
        selector, sigmas = self.residuals.selector, np.sqrt(MOST_CHI_SQUARED)
        names = ("ra", "dec", "direction", "phot_g_mean_mag", "bp_rp", "parallax", "parallax_error")
        angle, distance, offset = self.footprint.track.locate(rows["direction"])
        stars = {name: rows[name] for name in names if name in rows} | {"row": np.arange(len(angle))}
        stars |= {"angle": angle, "distance": distance, "track_offset": offset}
        g, is_bright = rows["phot_g_mean_mag"], selector.bright_enough(stars)
        in_band = self.holds(stars) & (is_bright | np.isnan(g))
        # Gaia itself gives many fainter stars no motion.
        lacking = in_band & ~is_complete(rows) & ~(g >= _COMPLETE_G)
        incomplete = int(in_cells(covered, {name: rows[name][lacking] for name in ("ra", "dec")}).sum())
        reach = sigmas * (stars.get("parallax_error", np.inf) + self.locus.spread[:, 1].max()) + _ZERO_POINT_MAS
        stars = take(stars, in_band & is_bright & ~(np.abs(stars["parallax"] - 1 / distance) > reach))
        errors = self.gaia.uncertainties.of_colour(stars["phot_g_mean_mag"], np.nan_to_num(stars["bp_rp"]))
        colours, errors = colour_residuals(*selector.intrinsic(stars), errors, self.gaia.isochrone)
        near = np.abs(colours) < sigmas * np.hypot(errors, self.locus.colour_scatter)

        stars = self.footprint.locate(take(rows, stars["row"][near]))
        stars = take(stars, self.footprint.in_sky_limits(stars) & self.locus.holds(self.describe(stars)))
        flags = [cut for cut in quality_cuts(selector.query) if cut.column in stars.keys() & set(QUALITY_FLAGS)]
        stars["is_good"] = np.logical_and.reduce([np.isfinite(stars["ra"]), *(cut.passes(stars) for cut in flags)])
        brightest = float(g[in_band & is_bright].min(initial=np.inf))
        return FieldRows(stars, int(in_band.sum()), covered, incomplete, brightest)

    def describe(self, stars: Columns) -> Observations:
        return self.residuals.of_stars(stars, self.gaia, self.velocity_jitter_km_s, self.locus.nodes)

    def sample(self, stars: Columns) -> Sample:
        """Describe located stars for the score."""
        photometry = [stars["phot_g_mean_mag"], self.residuals.selector.intrinsic(stars)[1], stars["bp_rp"]]
        return Sample(self.describe(stars), np.transpose(photometry), stars.get("weight", np.ones(len(stars["ra"]))))

    def can_reach(self, ra: Array, dec: Array, radius_deg: float) -> Array:
        """Whether circles on the sky touch the band."""
        from scipy.spatial import KDTree

        chord = 2 * np.sin(min(np.radians(radius_deg + _PROBE_SPACING_DEG), np.pi) / 2)
        return np.isfinite(KDTree(self.points["direction"]).query(direction(ra, dec), distance_upper_bound=chord)[0])

    @property
    def area_deg2(self) -> float:
        return len(self.points["ra"]) * _PROBE_SPACING_DEG**2 / 2

    @cached_property
    def points(self) -> Columns:
        """Located points that fill the band, within the sky limits."""
        track, half = self.footprint.track, self.half_width_deg
        lengths = np.append(0, np.cumsum(np.degrees(np.linalg.norm(np.diff(track.directions, axis=0), axis=1))))
        angles = np.interp(np.arange(0, lengths[-1], _PROBE_SPACING_DEG / 2), lengths, track.angles)
        angles = np.append(angles, np.add(self.footprint.window.angle_rad, [1e-6, -1e-6]))
        offsets = np.linspace(-0.999 * half, 0.999 * half, int(2 * half / _PROBE_SPACING_DEG) + 2)[:, None]
        offsets = offsets + np.interp(angles, self.locus.nodes, self.locus.centre[:, 0])
        points = StarCuts(self.residuals.selector, None, False).probes(angles, offsets)
        return take(points, self.holds(points) & self.footprint.in_sky_limits(points))

    def __reduce__(self) -> tuple[type[FieldBand], tuple[object, ...]]:
        return FieldBand, (self.residuals, self.gaia, self.locus, self.half_width_deg, self.velocity_jitter_km_s)
