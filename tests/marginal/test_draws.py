"""The draws and the ridge in a Galaxy far from the stream file's, against a stream that is made star by star."""

import numpy as np
import pytest

from streamdask import Stream
from streamdask.dynamics.galaxy_family import PARAMETERS
from streamdask.measurement.fitted_galaxy import UNKNOWN_HISTORY, RidgeModel, family_of, growth_in, pool_source
from streamdask.selection.footprint import AngleBins
from streamdask.selection.star_cuts import StarCuts
from streamdask.selection.track_residuals import TrackResiduals
from streamdask.simulation.galaxy_draws import DrawMaker, draw_ages
from streamdask.stream import parts_of
from streamdask.stripping.thinning import Focus
from streamdask.studies.validation.true_streams import TrueStreams

AGES = draw_ages(3000)


@pytest.fixture(scope="module")
def truths():
    """NGC 3201 goes far out, so the halo decides its period."""
    parts = parts_of(Stream.load("ngc3201"))
    truths = TrueStreams(parts, AGES[-1])
    vars(truths)["library"] = parts.orbiting.library(parts.config.model)
    return truths


def with_halo(mass):
    return np.array([{"halo_mass": mass, "halo_scale": 0.3}.get(name, 0.0) for name in PARAMETERS])


@pytest.mark.parametrize("halo", [-0.25, 0.4])
def test_the_quick_period_is_that_of_the_orbit(truths, halo):
    own, usual = (np.diff(each.path.pericentres).mean() for each in (truths.at(with_halo(halo), 0), truths.nominal))
    assert growth_in(truths.parts, with_halo(halo)).period == pytest.approx(own / usual, rel=0.03)


@pytest.mark.parametrize("fitted", [0.0, 1.0])
def test_a_draw_in_a_heavy_halo_fills_the_window_as_the_true_stream_does(truths, fitted):
    parts, offsets, count = truths.parts, with_halo(0.4), 20_000
    stars = truths.at(offsets, np.zeros(3))._in_window(np.random.default_rng(0), AGES[-1], count)
    bins, seen = (
        AngleBins.over(parts.config.window, 3),
        parts.gaia.chance_seen(stars["distance"], stars["direction"], 20),
    )
    true = np.bincount(bins.index(stars["angle"]), seen) * 2 * AGES[-1] / count

    source = pool_source(parts, (bins.lower[0], bins.upper[-1]), 7.0, offsets=fitted * offsets)
    ridge = [bins.centres, np.bincount(bins.index(stars["angle"]), stars["track_offset"]) / bins.count(stars["angle"])]
    cuts, focus = StarCuts(parts.selector("members", 20), None, False), Focus.first(source.oldest, source.span)
    maker = DrawMaker(family_of(parts), source, focus, parts.gaia, cuts, bins, AGES, 0, 6000, np.array(ridge))
    draw = maker.make((range(1), np.pad(offsets, (0, 4))[None], AGES[-1]))
    assert draw["surface_density"][0, -1] * draw["expected_stars"][0, -1] * bins.widths == pytest.approx(true, rel=0.15)


def test_the_ridge_in_a_heavy_halo_runs_through_the_true_stars_to_the_far_end(truths):
    parts, offsets = truths.parts, with_halo(0.4)
    residuals, nodes = TrackResiduals(parts.selector("members", 20)), np.linspace(*parts.config.window.angle_rad[0], 20)
    model = RidgeModel.of(parts, residuals, None, nodes, UNKNOWN_HISTORY, 1000)
    place = np.linalg.lstsq(model.prior_root, offsets - model.prior_mean)[0]
    stars = truths.at(offsets, np.zeros(3))._in_window(np.random.default_rng(0), AGES[-1], 20_000)
    far = stars["angle"] < nodes[3]

    def miss(ridge):
        return abs(np.median(stars["track_offset"][far] - np.interp(stars["angle"][far], nodes, ridge.centre[:, 0])))

    assert miss(model.about(place).at(place)) < 0.3 * stars["track_offset"][far].std() < miss(model.at(place))
