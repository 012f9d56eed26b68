"""Samples of the Galaxy and the cluster in physical units, and their quantiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.dynamics.galaxy_family import PARAMETERS, GalaxyFamily, square_root
from streamdask.dynamics.mass_model import HALO_PIVOT_KPC
from streamdask.inference.intervals import ONE_SIGMA
from streamdask.simulation.galaxy_draws import standard_normals

SAMPLES = 512


def in_physical_units(family: GalaxyFamily, offsets: Array) -> Columns:
    """Turn rows of offsets into named quantities. A potential without an NFW halo has no halo_density and so on."""
    by_name, sun, cluster = dict(zip(PARAMETERS, offsets.T, strict=True)), family.sun, family.cluster
    values = {"halo_mass_factor": np.exp(by_name["halo_mass"])}
    if len(family.mass_model.halo):
        halos = np.transpose([family.mass_model.varied(*np.exp(each[:4])).halo for each in offsets])
        values |= zip(("halo_density_msun_kpc3", "halo_scale_radius_kpc", "halo_flattening"), halos, strict=True)
    radius = sun.radius_kpc + by_name["sun_radius"]
    speeds = np.transpose(
        [family.rotation_curve(each, np.array([at, HALO_PIVOT_KPC])) for each, at in zip(offsets, radius, strict=True)]
    )
    motion = sun.peculiar_velocity_km_s + offsets[:, 5:8]
    return values | {
        "disc_mass_factor": np.exp(by_name["disc_mass"]),
        "circular_speed_at_sun_km_s": speeds[0],
        "circular_speed_at_20_kpc_km_s": speeds[1],
        "sun_radius_kpc": radius,
        **{f"sun_{axis}_km_s": each for axis, each in zip("uvw", motion.T, strict=True)},
        "cluster_distance_kpc": cluster.distance_kpc * np.exp(by_name["cluster_distance"]),
        "cluster_pmra_mas_yr": cluster.pmra_mas_yr + by_name["cluster_pmra"],
        "cluster_pmdec_mas_yr": cluster.pmdec_mas_yr + by_name["cluster_pmdec"],
        "cluster_radial_velocity_km_s": cluster.radial_velocity_km_s + by_name["cluster_radial_velocity"],
        "cluster_mass_msun": cluster.mass_msun * np.exp(by_name["cluster_mass"]),
    }


def sample(family: GalaxyFamily, mean: Array, covariance: Array, count: int = SAMPLES) -> Columns:
    """Sample a Gaussian in the offsets, always at the same points, and return it in physical units."""
    normals = standard_normals(count, 0)[:, : len(PARAMETERS)]
    return in_physical_units(family, mean + normals[:, np.diag(covariance) > 0] @ square_root(covariance).T)


def described(posterior: Columns, prior: Columns) -> dict[str, Any]:
    """Give each quantity's median, its equal-tailed intervals, and its prior."""
    shares = {"value": 0.5, "lower": 0.5 - ONE_SIGMA / 2, "upper": 0.5 + ONE_SIGMA / 2}
    shares |= {"lower_95": 0.025, "upper_95": 0.975}
    return {
        name: {key: float(np.quantile(values, share)) for key, share in shares.items()}
        | {
            "error": float(values.std()),
            "prior": float(np.median(prior[name])),
            "prior_error": float(prior[name].std()),
        }
        for name, values in posterior.items()
    }
