"""Each pericentre passage strips by its own tide. No power was fitted to M2 or M92."""

from dataclasses import replace

import numpy as np
import pytest

from streamdask import Stream, StreamdaskError
from streamdask.dynamics.galaxy_family import GalaxyModel
from streamdask.dynamics.past_path import age_at, phase_at
from streamdask.stream import parts_of
from streamdask.stripping.passage_tides import passage_notices, passages_for
from streamdask.stripping.release import PassageLaws
from streamdask.stripping.sampler import Sampler
from streamdask.stripping.spray import Spray

pytestmark = pytest.mark.filterwarnings("ignore::streamdask.StreamdaskWarning")


@pytest.fixture(scope="module")
def m92():
    return Stream.load("M92")


@pytest.fixture(scope="module")
def sprayed(m92):
    orbiting = parts_of(m92).orbiting
    galaxy = GalaxyModel(orbiting.field, orbiting.observer, orbiting.point, orbiting.cluster.mass_msun)
    return galaxy, Spray.draw(
        galaxy, orbiting.spherical, m92.config.model, orbiting.library(m92.config.model), 1000, 6000
    )


def by_passage(path, ages, sizes, weights=None):
    """Return the share of the stars in each of the six latest passages, and their mean size."""
    passages = np.rint(-phase_at(path.pericentres, ages) / (2 * np.pi)).clip(-1).astype(int) + 1
    weights = np.ones(len(ages)) if weights is None else weights
    counts, sums = (np.bincount(passages, each)[1:7] for each in (weights, weights * np.abs(sizes)))
    return counts / counts.sum(), sums / counts


def drawn(model, path):
    stars = Sampler(PassageLaws.on(model, path), path.pericentres[7]).draw(np.random.default_rng(0), 200_000)
    return by_passage(path, stars.stripping_age, stars.frequency_offsets[0])


def test_passages_strip_as_those_of_the_live_cluster_do(m92):
    orbiting, model = parts_of(m92).orbiting, m92.config.model
    path, escapers = orbiting.recent_path, orbiting.escapers
    shares, speeds = by_passage(path, escapers.age, escapers.energy * orbiting.spherical.frequency_per_energy)
    own, alike = drawn(model, path), drawn(model.model_copy(update={"passages": None}), path)
    assert shares.argmax() == own[0].argmax() == path.angular_speeds[1:7].argmax()
    assert np.std(np.log(own[0] / shares)) < 0.5 * np.std(np.log(alike[0] / shares))
    assert own[0] @ own[1] == pytest.approx(shares @ speeds, rel=0.1)


def test_stars_are_faster_if_the_disc_comes_before_pericentre():
    orbiting = parts_of(m2 := Stream.load("m2")).orbiting
    path, escapers = orbiting.recent_path, orbiting.escapers
    live, ours = by_passage(path, escapers.age, escapers.energy)[1], drawn(m2.config.model, path)[1]
    nearest = path.at(orbiting.field, path.pericentres[1:7])
    has_crossed = nearest[:, 2] * nearest[:, 5] > 0
    assert all(speeds[has_crossed].mean() > 1.1 * speeds[~has_crossed].mean() for speeds in (live, ours))
    assert np.std(np.log(ours / live)) < 0.7 * np.std(np.log(live))


def test_stars_leave_with_the_tilt_of_their_own_passage_and_older_ones_with_any():
    orbiting = parts_of(m2 := Stream.load("m2")).orbiting
    escapers, library, rng = orbiting.escapers, orbiting.library(m2.config.model), np.random.default_rng(0)
    phases = phase_at(orbiting.recent_path.pericentres, escapers.age)
    passages, sizes = np.rint(-phases / (2 * np.pi)), np.abs(escapers.energy) / np.abs(escapers.energy).mean()

    def tilts(heights):
        return np.array([np.median(heights[passages == each]) for each in range(6)])

    live = tilts(-escapers.arm * escapers.offsets[:, 2] / escapers.relative_energy)
    own, older = (tilts(library.shapes[library.choose(rng, phases - turns * 2 * np.pi, sizes), 2]) for turns in (0, 6))
    assert np.std(own - live) < 0.4 * np.std(live)
    assert np.std(older) < 0.5 * np.std(live)


def test_a_spray_follows_the_passages_of_the_galaxy_that_it_is_in(m92, sprayed):
    galaxy, spray = sprayed
    other, found = replace(galaxy, point=galaxy.point * [1, 1, 1, 1, 1.05, 1]), []
    for each in (galaxy, other):
        path = spray.past_path(each)
        stars, laws = spray.follow(each, path), PassageLaws.on(m92.config.model, path)
        frequencies = stars.energies * parts_of(m92).orbiting.spherical.frequency_per_energy
        found.append(by_passage(path, stars.ages, frequencies, stars.weights))
        np.testing.assert_allclose(found[-1], drawn(m92.config.model, path), rtol=0.04)
        # N_T is the mean rate only if the weights add up to the integral by which a draw divides them.
        age = age_at(path.pericentres, np.array(-11 * np.pi))
        assert stars.weights[stars.ages < age].sum() / 2 == pytest.approx(laws.stripped_within(age), rel=0.02)
    assert np.abs(found[1][0] / found[0][0] - 1).max() > 0.2


def test_weights_and_energies_change_smoothly_with_the_cluster(sprayed):
    galaxy, spray = sprayed
    galaxies = [replace(galaxy, point=galaxy.point * np.repeat([1, factor], 3)) for factor in (0.9995, 1, 1.0005)]
    stars = [spray.follow(each, spray.past_path(each)) for each in galaxies]
    for name in ("weights", "energies"):
        slower, same, faster = (getattr(each, name) for each in stars)
        assert np.abs(faster - 2 * same + slower).mean() < 0.1 * np.abs(faster - slower).mean()


@pytest.mark.parametrize("name", ["m68", "pal5"])
def test_a_regular_orbit_is_left_as_it_is(name):
    parts = parts_of(Stream.load(name))
    path = parts.orbiting.recent_path
    assert passages_for(path) is None and not passage_notices(parts.config.model, path)


def test_an_earlier_stream_file_warns_and_its_stores_are_not_extended(m92, tmp_path):
    earlier = m92.replace({"model.passages": None})
    codes = [[each.code for each in parts_of(stream).engine.notices] for stream in (earlier, m92)]
    assert codes == [["passages_alike"], ["uneven_passages"]]
    earlier.save_mocks(tmp_path / "mocks.zarr", 100, 1, rate=0.1)
    with pytest.raises(StreamdaskError, match=r"other settings: model\.passages"):
        m92.save_mocks(tmp_path / "mocks.zarr", 100, 2, rate=0.1)
