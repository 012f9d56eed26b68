import numpy as np
import pytest

from streamdask._utils.units import GRAVITY
from streamdask.calibration import calibrate
from streamdask.calibration.parameters import laws_of
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.io.stream_file import load_config
from streamdask.stripping.sampler import Sampler

from support import shared_file


@pytest.fixture(scope="session")
def nbody_file():
    return shared_file("data/nbody/pal5_like.dat.gz")


@pytest.fixture(scope="session")
def nbody(nbody_file):
    return calibrate(nbody_file, "MWPotential2014", frame="galpy", metallicity=-1.4, resamples=10)


@pytest.fixture(scope="session")
def paper_model():
    return load_config("m68").model


@pytest.fixture(scope="session")
def draw_escapers():
    """Mock stars on M68's orbit, straight from the sampler: no map is involved."""

    def draw(model, age, count, seed, cluster_mass=1.25e5, star_mass=0.3):
        source = Source(6.04261, 0.01375105, cluster_mass, star_mass * count, 0.0, 230.0)
        drawn = Sampler(laws_of(model, source), age).draw(np.random.default_rng(seed), count)
        frequencies = drawn.frequency_offsets.T
        stars = DatedStars(np.full(count, star_mass), drawn.angle_offsets.T, frequencies, frequencies)
        return stars, source, drawn.stripping_age

    return draw


@pytest.fixture(scope="session")
def mock_cluster():
    """A Plummer sphere in rough equilibrium: masses, and offsets from its centre in kpc and kpc/Myr."""

    def draw(mass, count, radius=0.005):
        rng = np.random.default_rng(7)
        radii = radius / np.sqrt(rng.uniform(0, 0.95, count) ** (-2 / 3) - 1)
        directions = rng.standard_normal((count, 3))
        positions = radii[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        velocities = np.sqrt(GRAVITY * mass / 6 / np.hypot(radii, radius))[:, None] * rng.standard_normal((count, 3))
        offsets = np.hstack([positions, velocities])
        return np.full(count, mass / count), offsets - offsets.mean(axis=0)

    return draw
