"""Where the snapshot's cluster is on the sky, and along which axes its stream spreads."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.calibration.progenitor import Progenitor
from streamdask.config.galaxy import Sun
from streamdask.dynamics.actions import ClusterOrbit
from streamdask.dynamics.frames import Observer, orthonormalised
from streamdask.dynamics.potential import Galaxy
from streamdask.errors import StreamdaskError
from streamdask.prediction.base_settings import BaseSettings
from streamdask.prediction.file_sections import rounded

_SKY_KEYS = ("ra_deg", "dec_deg", "distance_kpc", "pmra_mas_yr", "pmdec_mas_yr", "radial_velocity_km_s")
_AXES_NOISE_RAD = np.array([0.003, 0.01, 0.01])
_MAX_TILT_RAD = 0.02


def observed_cluster(progenitor: Progenitor, galaxy: Galaxy, sun: Sun) -> dict[str, float]:
    """The stream file's `cluster` section: the snapshot's cluster as it would be seen from the Sun."""
    sky = Observer.of(sun, galaxy.circular_speed(sun.radius_kpc)).to_sky(progenitor.point)
    return {
        **dict(zip(_SKY_KEYS, np.round(sky, 7).tolist(), strict=True)),
        "mass_msun": rounded(progenitor.mass),
        "half_mass_radius_pc": rounded(1e3 * progenitor.half_mass_radius, 4),
    }


def principal_axes(base: BaseSettings, orbit: ClusterOrbit) -> Array:
    """The Hessian's eigenvectors, unless the user has set `model.axes`.

    If the potential comes from a stream file whose axes agree with these to within their noise, that file's axes are
    kept, so that the parameters of the two files can be compared.
    """
    found = orbit.principal_axes()
    if base.trial.model.axes is not None:
        axes = orthonormalised(np.array(base.trial.model.axes))
        if np.linalg.norm(axes[0] - found[0]) > _MAX_TILT_RAD:
            raise StreamdaskError(
                f"The first row of model.axes is not along the stream, which is {np.round(found[0], 3).tolist()}. "
                "Leave the setting out, or check --frame."
            )
        return axes
    if base.potential_file is not None and base.potential_file.model.axes is not None:
        axes = orthonormalised(np.array(base.potential_file.model.axes))
        if np.all(np.linalg.norm(axes - found, axis=1) < _AXES_NOISE_RAD):
            return axes
    return found
