import warnings

import numpy as np
import pytest

from streamdask import StreamdaskWarning
from streamdask._utils.units import KM_S_PER_KPC_MYR
from streamdask.config.galaxy import Cluster, Potential, Sun
from streamdask.io.stream_file import load_config
from streamdask.measurement.cluster_orbit import OrbitingCluster

from support import shared_file


@pytest.fixture(scope="session")
def clusters():
    return shared_file("data/clusters/baumgardt_orbits_structure.ecsv")


@pytest.fixture(scope="session")
def metallicities():
    return shared_file("data/clusters/lvdb_gc_harris.csv")


@pytest.fixture(scope="session")
def orbiting():
    """A preset's cluster in its galaxy."""

    def of(preset, **changes):
        config = load_config(preset, {f"cluster.{key}": value for key, value in changes.items()})
        return OrbitingCluster(config.cluster, config.sun, config.potential)

    return of


@pytest.fixture(scope="session")
def snapshot():
    """The snapshot's cluster as it is today, turned into our right-handed frame."""
    potential = Potential(name="MWPotential2014")
    observer = OrbitingCluster(load_config("m68").cluster, Sun(), potential).observer
    point = np.array([-2.0163, 7.4025, 8.8124, *np.array([105.586, 54.448, -189.257]) / KM_S_PER_KPC_MYR])
    cluster = Cluster(**dict(zip(Cluster.model_fields, [*observer.to_sky(point).round(7), 5201, 9.1], strict=False)))
    return OrbitingCluster(cluster, Sun(), potential)


@pytest.fixture
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StreamdaskWarning)
        yield
