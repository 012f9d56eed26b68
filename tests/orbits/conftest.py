import numpy as np
import pytest

from streamdask import Stream
from streamdask._utils.units import KM_S_PER_KPC_MYR
from streamdask.config.galaxy import Cluster, Potential, Sun
from streamdask.measurement.cluster_orbit import OrbitingCluster

# The structure is that of Baumgardt's catalogue.
M68_BY_ORBITS = {"model.engine": "orbits", "cluster.half_mass_radius_pc": 7.3, "cluster.relaxation_time_myr": 3020}


@pytest.fixture(scope="session")
def by_orbits():
    return Stream.load(
        "m68-paper", M68_BY_ORBITS | {"grid.max_age_myr": 2500, "grid.age_step_myr": 25, "grid.bins": 30}
    )


@pytest.fixture(scope="session")
def snapshot_cluster(m68):
    """The cluster of the Pal 5-like N-body snapshot, with its mean mass over the last 2 Gyr."""
    potential = Potential(name="MWPotential2014")
    observer = OrbitingCluster(m68.config.cluster, Sun(), potential).observer
    point = np.array([-2.0163, 7.4025, 8.8124, *np.array([105.586, 54.448, -189.257]) / KM_S_PER_KPC_MYR])
    values = [*observer.to_sky(point).round(7), 6200, 9.1]
    return OrbitingCluster(Cluster(**dict(zip(Cluster.model_fields, values, strict=False))), Sun(), potential)
