"""Member lists as searches make them: thinned unevenly, cut short, and mixed with field stars."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns, concatenate, take
from streamdask.dynamics.frames import SKY_COLUMNS, direction, separation_deg
from streamdask.measurement.stream_parts import Parts

STATED_COMPLETENESS, STATED_PURITY = (0.5, 0.9), (0.7, 0.95)
_UNSTATED_PURITY = (0.7, 1.0)
# A *dirty* list has this purity, and all its field stars scatter by so many mas/yr.
_DIRTY_PURITY, _DIRTY_MAS_YR = (0.55, 0.9), (2.0, 6.0)
# A search's radius holds this share of the oldest stream's stars in the window, whatever the stream's true age.
_SEARCHED_SHARES = (0.5, 0.9)
_TEMPLATE_AGES_MYR = (700.0, 3000.0)
# How far field stars lie from the stream's, in `SKY_COLUMNS`. That of the distance is a share.
_LOOK_ALIKE = np.array([0.3, 0.3, 0.1, 0.1, 0.1, 5.0])
_STRAY = np.array([1.5, 1.5, 0.5, 1.5, 1.5, 80.0])
_MOST_STRAYS = 0.7
_STRETCHES = 20


@dataclass(frozen=True)
class MockList:
    """`search` holds what the list's authors state, as the section [search]. The rest is known only to the mock."""

    stars: Columns
    search: dict[str, Any]
    ending: str
    completeness: float
    purity: float


def make_list(
    parts: Parts, members: Columns, template: Columns, described: bool, rng: np.random.Generator, dirty: bool = False
) -> MockList:
    """List some of the `members`, and add field stars near the `template`. Neither may be empty."""
    centre = direction(np.array(parts.config.cluster.ra_deg), np.array(parts.config.cluster.dec_deg))
    ending = str(rng.choice(["window", "radius"] if described else ["window", "radius", "template"]))
    purities = _DIRTY_PURITY if dirty else STATED_PURITY if described else _UNSTATED_PURITY
    search: dict[str, Any] = {"completeness": STATED_COMPLETENESS, "purity": purities} if described else {}
    if ending == "radius":
        radius = float(np.quantile(separation_deg(template["direction"], centre), rng.uniform(*_SEARCHED_SHARES)))
        members, template = (
            take(each, separation_deg(each["direction"], centre) < radius) for each in (members, template)
        )
        search |= {"radius_deg": radius} if described else {}
    elif ending == "template":
        horizon = np.exp(rng.uniform(*np.log(_TEMPLATE_AGES_MYR)))
        members, template = (take(each, each["stripping_age"] < horizon) for each in (members, template))

    completeness = rng.uniform(*(STATED_COMPLETENESS if described else parts.config.prior.completeness))
    purity = rng.uniform(*purities)
    listed = take(members, rng.random(len(members["ra"])) < uneven_chances(members["angle"], completeness, rng))
    count = rng.poisson(len(listed["ra"]) * (1 / purity - 1)) if len(template["ra"]) else 0
    field = _field_stars(parts, listed, template, count, dirty, rng)
    stars = concatenate([{name: listed[name] for name in field}, field])
    return MockList(stars, search, ending, completeness, purity)


def uneven_chances(angles: Array, mean: float, rng: np.random.Generator) -> Array:
    """Return chances of being listed that have this mean, and mostly fall away from the cluster, with a ripple."""
    from scipy.optimize import brentq
    from scipy.special import expit

    if not len(angles):
        return angles
    way = angles / np.abs(angles).max()
    ripple = np.sin(2 * np.pi * (rng.uniform(0.5, 2) * way + rng.random()))
    log_odds = rng.normal(-1, 1) * np.abs(way) + rng.uniform(0, 0.8) * ripple
    return expit(log_odds + brentq(lambda shift: expit(log_odds + shift).mean() - mean, -50, 50))


def _field_stars(
    parts: Parts, listed: Columns, template: Columns, count: int, dirty: bool, rng: np.random.Generator
) -> Columns:
    """Scatter stars evenly along the template on the sky. Some move as the stream does, and some do not."""
    rows = like = np.zeros(0, int)
    if count:
        stretch = np.digitize(template["angle"], np.histogram_bin_edges(template["angle"], _STRETCHES)[1:-1])
        track = parts.track
        degrees_per_node = np.linalg.norm(np.gradient(track.directions, axis=0), axis=1)
        weights = (
            np.interp(template["angle"], track.angles, degrees_per_node) / np.maximum(np.bincount(stretch), 5)[stretch]
        )
        rows, like = rng.choice(len(weights), count, p=weights / weights.sum()), rng.choice(len(listed["ra"]), count)
    is_stray = rng.random(count) < (1.0 if dirty else rng.uniform(0, _MOST_STRAYS))
    shifts = np.where(is_stray, _STRAY[:, None], _LOOK_ALIKE[:, None]) * rng.standard_normal((6, count))
    shifts[3:5] *= rng.uniform(*_DIRTY_MAS_YR) / _STRAY[3] if dirty else 1.0
    sky = np.array([template[name][rows] for name in SKY_COLUMNS])
    shifts[0] /= np.cos(np.radians(sky[1]))
    shifts[2] = sky[2] * np.expm1(shifts[2])
    sky += shifts
    sky[0], sky[1] = sky[0] % 360, np.clip(sky[1], -90, 90)
    measured = parts.gaia.measure(sky, listed["phot_g_mean_mag"][like], listed["bp_rp"][like], rng)
    return {"ra": sky[0], "dec": sky[1]} | measured
