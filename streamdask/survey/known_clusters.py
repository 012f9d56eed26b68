"""The Milky Way's globular clusters, and what is published about each.

Their places and motions are those that galpy ships (Vasiliev & Baumgardt 2021; Baumgardt & Vasiliev 2021). The other
figures are in known_clusters.csv, which cites them.
"""

from __future__ import annotations

import csv
import json
from dataclasses import dataclass, fields, replace
from functools import cache
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.cluster_names import identity
from streamdask.config.observation import Population
from streamdask.config.schema import Config
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.errors import Notice

# Catalogues agree on a centre to 0.02°, and the two nearest clusters are 0.13° apart.
SAME_PLACE_DEG = 0.05
# Stars this much younger than the isochrone turn off 0.3 mag brighter. Old clusters' ages scatter by half as much.
_YOUNGEST_SHARE = 0.75
DEFAULT_METALLICITY = -1.5
GALPY_KEYS = {
    "ra_deg": "ra",
    "dec_deg": "dec",
    "distance_kpc": "distance",
    "pmra_mas_yr": "pmra",
    "pmdec_mas_yr": "pmdec",
    "radial_velocity_km_s": "vlos",
    "distance_error_kpc": "distance_e",
    "pmra_error_mas_yr": "pmra_e",
    "pmdec_error_mas_yr": "pmdec_e",
    "radial_velocity_error_km_s": "vlos_e",
}
_SKY_KEYS = tuple(GALPY_KEYS)[:6]


@dataclass(frozen=True)
class KnownCluster:
    """One cluster's published figures. Those that are not known are None."""

    name: str
    ra_deg: float
    dec_deg: float
    distance_kpc: float
    pmra_mas_yr: float
    pmdec_mas_yr: float
    radial_velocity_km_s: float
    distance_error_kpc: float | None = None
    pmra_error_mas_yr: float | None = None  # This and the next include Gaia's systematic error.
    pmdec_error_mas_yr: float | None = None
    radial_velocity_error_km_s: float | None = None
    mass_msun: float | None = None
    mass_error_msun: float | None = None
    half_mass_radius_pc: float | None = None
    relaxation_time_myr: float | None = None
    metallicity: float | None = None  # [Fe/H]
    age_gyr: float | None = None  # of the stars, not of the stream
    mass_function_slope: float | None = None  # today's, of dN/dm; Salpeter's is −2.35
    mass_function_slope_error: float | None = None
    slope_lowest_mass_msun: float | None = None  # Without this range, the slope was estimated and not measured.
    slope_highest_mass_msun: float | None = None
    dissolution_time_myr: float | None = None  # the time that is left, from N-body runs
    initial_mass_msun: float | None = None  # at birth, before stellar evolution took about half of it

    @property
    def nbody_mass_loss_msun_per_myr(self) -> float | None:
        """The mass over the dissolution time. It is the loss through both arms together."""
        return self.mass_msun / self.dissolution_time_myr if self.mass_msun and self.dissolution_time_myr else None

    @property
    def figures(self) -> dict[str, float]:
        """The figures that are known, by their names."""
        return {key: value for key in FIGURES if (value := getattr(self, key)) is not None}


FIGURES = tuple(field.name for field in fields(KnownCluster))[1:]


def published_figures(config: Config) -> KnownCluster | None:
    """Return the figures of a stream's cluster, found by its name or else by its place, or None if it is unknown.

    A figure in the stream file's section `published` replaces the table's, and makes any cluster a known one.
    """
    own, cluster = {key: config.published[key] for key in FIGURES if key in config.published}, config.cluster
    known = cluster_named(config.name) or cluster_at(cluster.ra_deg, cluster.dec_deg)
    if known is None and own:
        known = KnownCluster(config.name, **cluster.model_dump())
    return known and replace(known, **own)  # type: ignore[arg-type]


def age_notices(name: str, age_gyr: float | None, population: Population) -> list[Notice]:
    """Warn if a cluster's stars are much younger than its isochrone."""
    if not age_gyr or age_gyr >= _YOUNGEST_SHARE * (isochrone_gyr := 10 ** (population.log_age - 9)):
        return []
    text = (
        f"The stars of {name} are {age_gyr:.1f} Gyr old, but the isochrone's are {isochrone_gyr:.1f}. Its turn-off is "
        "too faint, which raises N_T, and the marginal mass loss allows for that only roughly. Set "
        "population.isochrone_file and population.log_age."
    )
    return [Notice("young_cluster", text)]


def cluster_named(name: str) -> KnownCluster | None:
    """Return the cluster that goes by a name, in any usual spelling."""
    return _by_identity().get(identity(name))


def cluster_at(ra_deg: float, dec_deg: float) -> KnownCluster | None:
    """Return the cluster whose centre is at a place in ICRS."""
    distances = separation_deg(direction(*known_clusters()[1][:2]), direction(np.array(ra_deg), np.array(dec_deg)))
    return all_clusters()[int(np.argmin(distances))] if distances.min() < SAME_PLACE_DEG else None


@cache
def known_clusters() -> tuple[list[str], Array]:
    """Return the clusters' names, and their places and motions as the rows of `SKY_COLUMNS`."""
    clusters = all_clusters()
    return [each.name for each in clusters], np.array([[getattr(each, key) for each in clusters] for key in _SKY_KEYS])


@cache
def all_clusters() -> tuple[KnownCluster, ...]:
    """Return every cluster that has a measured orbit."""
    lines = (resources.files("streamdask.survey") / "known_clusters.csv").read_text(encoding="utf-8").splitlines()
    objects, clusters = galpy_clusters(), []
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        shipped = objects.get(row["galpy_name"], {})
        figures = {key: shipped[theirs] for key, theirs in GALPY_KEYS.items() if theirs in shipped}
        clusters.append(KnownCluster(row["name"], **figures | {key: float(row[key]) for key in FIGURES if row[key]}))
    return tuple(clusters)


def galpy_clusters() -> dict[str, dict[str, Any]]:
    """Read galpy's globular clusters from its file. Importing galpy for them would take seconds."""
    package = find_spec("galpy")
    assert package is not None and package.origin is not None
    objects = json.loads((Path(package.origin).parent / "orbit" / "named_objects.json").read_text(encoding="utf-8"))
    return {name: objects[name] for name in objects["_collections"]["MWglobularclusters"]}


@cache
def _by_identity() -> dict[str, KnownCluster]:
    return {identity(each.name): each for each in all_clusters()}
