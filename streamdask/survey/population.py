"""The stars' masses, and the light of each mass."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import look_up
from streamdask.config.observation import Population
from streamdask.errors import Notice, StreamdaskError

_JUMP_AFTER_TIP_MAG = 1.5
_NODES_AFTER_TIP = 4
_MASS_NODES = 1 << 18


@dataclass(frozen=True)
class MassFunction:
    """Two power laws that meet at a break (Kroupa's, by default)."""

    settings: Population

    @property
    def mean(self) -> float:
        highest = np.array(self.settings.mass_range_msun[1])
        return float(self._moment(highest, 1) / self._moment(highest, 0))

    def share_below(self, mass: Array) -> Array:
        lowest, highest = self.settings.mass_range_msun
        return self._moment(np.clip(mass, lowest, highest), 0) / self._moment(np.array(highest), 0)

    def quantiles(self, count: int) -> Array:
        """Return the masses at evenly spaced quantiles, from 0 to 1."""
        masses = np.geomspace(*self.settings.mass_range_msun, _MASS_NODES)
        return np.interp(np.linspace(0, 1, count), self.share_below(masses), masses)

    def _moment(self, mass: Array, order: int) -> Array:
        """The integral of m^order dN/dm up to a mass."""
        knee, lowest = self.settings.break_mass_msun, self.settings.mass_range_msun[0]
        total = np.zeros(np.shape(mass))
        for slope, clip in zip(self.settings.slopes, (np.minimum, np.maximum), strict=True):
            lower, upper, power = clip(lowest / knee, 1.0), clip(mass / knee, 1.0), slope + order + 1
            total = total + (np.log(upper / lower) if abs(power) < 1e-9 else (upper**power - lower**power) / power)
        return total * knee**order


@dataclass(frozen=True)
class Isochrone:
    """Absolute G and BP−RP against initial mass, which never falls. Stars heavier than the last node are dark."""

    mass: Array
    g: Array
    bp_rp: Array

    @property
    def tip(self) -> int:
        """The node at the tip of the red giant branch."""
        jumps = np.flatnonzero(np.diff(self.g) > _JUMP_AFTER_TIP_MAG)
        return int(jumps[0] if len(jumps) else np.argmin(self.g))

    def light(self, mass: Array) -> tuple[Array, Array]:
        """Return M_G and BP−RP. They are NaN for a star that is heavier or lighter than the isochrone's ends."""
        place = np.interp(mass, self.mass, np.arange(len(self.mass), dtype=float), left=np.nan, right=np.nan)
        return look_up(self.g, place), look_up(self.bp_rp, place)


def embedded_isochrone(settings: Population) -> Isochrone:
    """Interpolate the package's own fits to PARSEC isochrones to the cluster's metallicity."""
    from scipy.interpolate import PchipInterpolator

    fits = _embedded_fits()
    if abs(settings.log_age - fits["log_age"]) > 0.03:
        raise StreamdaskError(
            f"The embedded isochrones have log age {fits['log_age']}, not {settings.log_age}. "
            "Name a PARSEC table in population.isochrone_file."
        )
    metallicities = [fit["metallicity"] for fit in fits["isochrone"]]
    for notice in embedded_mismatch(settings):
        notice.warn()
    shares = np.array([np.interp(settings.metallicity, metallicities, unit) for unit in np.eye(len(metallicities))])
    mass, g, bp_rp = (shares @ [fit[key] for fit in fits["isochrone"]] for key in ("mass", "g", "bp_rp"))
    ascent, later = slice(-_NODES_AFTER_TIP), slice(-_NODES_AFTER_TIP, None)
    levels = np.linspace(g[0], g[ascent][-1], 281)
    smooth_mass, smooth_colour = PchipInterpolator(-g[ascent], np.transpose([mass[ascent], bp_rp[ascent]]))(-levels).T
    return Isochrone(
        np.append(smooth_mass, mass[later]), np.append(levels, g[later]), np.append(smooth_colour, bp_rp[later])
    )


def nearest_isochrone(table: dict[str, Array], settings: Population) -> tuple[Isochrone, list[Notice]]:
    """Pick the isochrone nearest in metallicity, and then in age, from a PARSEC table. Warn if it is far."""
    rows = table["label"] < 9  # White dwarfs and their forerunners have placeholder magnitudes.
    for column, wanted in (("MH", settings.metallicity), ("logAge", settings.log_age)):
        miss = np.abs(table[column] - wanted)
        rows &= table[column] == table[column][rows][np.argmin(miss[rows])]
    notices = _mismatch("isochrone file", table["MH"][rows][0], table["logAge"][rows][0], settings)
    mass, g, blue, red = (table[column][rows] for column in ("Mini", "Gmag", "G_BPmag", "G_RPmag"))
    if len(mass) < 20 or np.any(np.diff(mass) < -1e-6):
        raise StreamdaskError(
            "The isochrone needs 20 rows or more, in order of initial mass. Use CMD's table as it is."
        )
    return Isochrone(np.maximum.accumulate(mass), g, blue - red), notices


def mass_range_mismatch(isochrone: Isochrone, settings: Population) -> list[Notice]:
    """Warn if the mass function does not end where the isochrone does."""
    end, highest = isochrone.mass[-1], settings.mass_range_msun[1]
    if end - 1e-3 < highest < 1.1 * end:
        return []
    code, lost = (
        ("giants_missing", "the giants are missing") if highest < end else ("dark_stars", "many stars are dark")
    )
    text = (
        f"The isochrone ends at {end:.3f} M☉ but population.mass_range_msun at {highest:.3f}, so {lost} and the "
        "mass loss comes out too high. Let the range end where the isochrone does."
    )
    return [Notice(code, text)]


def embedded_mismatch(settings: Population) -> list[Notice]:
    """Warn if the cluster's metallicity lies far outside those of the package's own isochrones."""
    fits = _embedded_fits()
    covered = np.clip(settings.metallicity, fits["isochrone"][0]["metallicity"], fits["isochrone"][-1]["metallicity"])
    return _mismatch("embedded isochrones", covered, fits["log_age"], settings)


@cache
def _embedded_fits() -> dict[str, Any]:
    return tomllib.loads((resources.files("streamdask.survey") / "isochrones.toml").read_text(encoding="utf-8"))


def _mismatch(source: str, metallicity: float, log_age: float, settings: Population) -> list[Notice]:
    if abs(metallicity - settings.metallicity) <= 0.25 and abs(log_age - settings.log_age) <= 0.05:
        return []
    text = (
        f"The nearest isochrone in the {source} has [M/H] = {metallicity:.2f} and log age {log_age:.2f}, but the "
        f"stream file asks for {settings.metallicity:.2f} and {settings.log_age:.2f}. Name a closer one in "
        "population.isochrone_file."
    )
    return [Notice("far_isochrone", text)]
