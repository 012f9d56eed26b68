"""Real and mock stars as residuals from the stream file's track, which stays fixed while the Galaxy varies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.units import KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.dynamics.frames import SKY_COLUMNS, Observer, rotate, tangents
from streamdask.inference.model_error import Path
from streamdask.inference.observations import SIZE, Observations
from streamdask.selection.colour_magnitude import colour_residuals
from streamdask.selection.footprint import at_directions
from streamdask.selection.quality import directions_of
from streamdask.selection.selector import Selector
from streamdask.survey.gaia import Gaia
from streamdask.survey.uncertainties import ASTROMETRY, UNSTATED_VELOCITY_ERROR_KM_S

# A star further than this from the track is not counted as the stream's, whether it is real or a mock.
BAND_DEG = 15.0

_NODES, _FEWEST_NODES, _SHORTEST_ARM_RAD = 30, 4, 0.004


@dataclass(frozen=True)
class TrackResiduals:
    """Values have the shape (star, observable), in the order of `inference.observations.OBSERVABLES`.

    Each star is compared with the track's velocity in space, as it would be seen in the star's own direction. Proper
    motions lie along φ1 and φ2, or with `along_motion` along and across the track's proper motion. A star nearer or
    farther than the track changes only the first of those, so the second is the sharper test.
    """

    selector: Selector
    along_motion: bool = False

    def of_track(self, angles: Array, offsets_deg: Array) -> Array:
        """Return the values that a star with no residual in motion has, at some Δθ̄1 and offsets from the track."""
        track = self.selector.footprint.track
        places = at_directions(track.aside(track.directions_at(angles), angles, offsets_deg))
        expected, cos, sin = self._expected(places | {"angle": angles})
        return _turned(expected, cos, sin)

    def of_mocks(self, sky: Array) -> tuple[Array, Array]:
        """Return the Δθ̄1 and the residuals of stars whose true `sky` coordinates are known."""
        stars = self.selector.footprint.locate(dict(zip(SKY_COLUMNS, sky, strict=True)) | {"parallax": 1 / sky[2]})
        return stars["angle"], self._residuals(stars)[0]

    def of_stars(
        self, stars: Columns, gaia: Gaia, velocity_jitter_km_s: float, nodes: Array | None = None
    ) -> Observations:
        """Describe located stars. A missing column drops out, and a missing error is that of Gaia's error model."""
        unknown, place = np.full(len(stars["ra"]), np.nan), (stars["phot_g_mean_mag"], stars["ra"], stars["dec"])
        stars = dict.fromkeys((*ASTROMETRY, "radial_velocity", "bp_rp", "probability"), unknown) | stars
        stars["parallax"] = stars["parallax"] - gaia.parallax_zero_point(*place)
        velocity = gaia.uncertainties.of_motion(place[0])["radial_velocity"]
        usual = gaia.expected_errors(*place)
        usual["radial_velocity_error"] = np.nan_to_num(velocity, nan=UNSTATED_VELOCITY_ERROR_KM_S)
        given = [np.where(stars.get(name, unknown) > 0, stars.get(name, unknown), usual[name]) for name in usual]
        errors = np.transpose([np.zeros(len(unknown)), *given[:3], np.hypot(given[3], velocity_jitter_km_s)])

        correlations, turn = np.tile(np.eye(SIZE), (2, len(unknown), 1, 1))
        for (row, first), (column, second) in combinations(enumerate(ASTROMETRY, 1), 2):
            stated = np.nan_to_num(stars.get(f"{first}_{second}_corr", unknown))
            correlations[:, row, column] = correlations[:, column, row] = stated
        # Rounded or partial correlations can be impossible together.
        one, two, three = correlations[:, [1, 1, 2], [2, 3, 3]].T
        determinant = 1 + 2 * one * two * three - one**2 - two**2 - three**2
        correlations[(determinant < 1e-3) | (np.abs(one) >= 1)] = np.eye(SIZE)
        values, cos, sin = self._residuals(stars)
        turn[:, 2, 2], turn[:, 2, 3], turn[:, 3, 2], turn[:, 3, 3] = cos, sin, -sin, cos
        covariances = turn @ (correlations * errors[:, :, None] * errors[:, None]) @ turn.transpose(0, 2, 1)
        colour_errors = gaia.uncertainties.of_colour(place[0], np.nan_to_num(stars["bp_rp"]))
        colours = colour_residuals(*self.selector.intrinsic(stars), colour_errors, gaia.isochrone)
        nodes = nodes_over(stars["angle"]) if nodes is None else nodes
        return Observations(stars["angle"], values, covariances, stars["probability"], *colours, nodes)

    def path(self, angles: Array, observer: Observer) -> Path:
        """Describe the track at some Δθ̄1, for the model error."""
        track = self.selector.footprint.track
        points = observer.from_sky(track.sky)

        def at(values: Array) -> Array:
            return np.interp(angles, track.angles, values)

        def travelled(vectors: Array) -> Array:
            total = np.append(0, np.cumsum(np.linalg.norm(np.diff(vectors, axis=0), axis=1)))
            return np.abs(at(total) - np.interp(0, track.times, total)) + 1e-6

        speed = np.hypot(track.sky[3], track.sky[4]) * track.sky[2] / MAS_YR_PER_RAD_MYR
        return Path(travelled(points[:, :3]), travelled(points[:, 3:]), at(track.sky[2]), at(speed))

    def _residuals(self, stars: Columns) -> tuple[Array, Array, Array]:
        """Return the residuals, and the parts of their first proper motion's axis along ICRS's east and north."""
        expected, cos, sin = self._expected(stars)
        measured = np.transpose([stars[name] for name in ("track_offset", *ASTROMETRY, "radial_velocity")])
        return _turned(measured - expected, cos, sin), cos, sin

    def _expected(self, stars: Columns) -> tuple[Array, Array, Array]:
        footprint, angles = self.selector.footprint, stars["angle"]
        distance, *velocity = (np.interp(angles, footprint.track.angles, each) for each in self._track)
        east, north = tangents(stars["ra"], stars["dec"])
        pmra, pmdec, outward = (np.einsum("kn,nk->n", velocity, each) for each in (east, north, directions_of(stars)))
        # The frame's pole, projected on the sky, points along φ2.
        pole_east, pole_north = (rotate(footprint.sky_frame, each)[:, 2] for each in (east, north))
        axis = np.array([pmra, pmdec] if self.along_motion else [pole_north, -pole_east])
        motions = np.array([pmra, pmdec]) * MAS_YR_PER_RAD_MYR / distance
        expected = np.transpose([0 * angles, 1 / distance, *motions, outward * KM_S_PER_KPC_MYR])
        cos, sin = axis / np.hypot(*axis)
        return expected, cos, sin

    @cached_property
    def _track(self) -> Array:
        """The rows are the track's distance and its velocity from the Sun along ICRS's axes, in kpc and Myr."""
        track = self.selector.footprint.track
        _, _, distance, pmra, pmdec, radial_velocity = track.sky[..., None]
        east, north = tangents(track.sky[0], track.sky[1])
        sideways = distance * (pmra * east + pmdec * north) / MAS_YR_PER_RAD_MYR
        return np.hstack([distance, sideways + radial_velocity / KM_S_PER_KPC_MYR * track.directions]).T


def nodes_over(angles: Array) -> Array:
    """Spread nodes evenly over the stars of each arm."""
    arms = [np.abs(each) for each in (angles[angles < 0], angles[angles >= 0])]
    spans = [max(np.ptp(each), _SHORTEST_ARM_RAD) if len(each) else 0.0 for each in arms]
    nodes = [
        sign * (each.min() + np.linspace(0, span, max(_FEWEST_NODES, round(_NODES * span / sum(spans)))))
        for sign, each, span in zip((-1, 1), arms, spans, strict=True)
        if span
    ]
    return np.sort(np.concatenate(nodes))


def _turned(values: Array, cos: Array, sin: Array) -> Array:
    values[:, 2], values[:, 3] = cos * values[:, 2] + sin * values[:, 3], cos * values[:, 3] - sin * values[:, 2]
    return values
