"""The scaling laws, normalised on one N-body run and tested on the other."""

from dataclasses import replace

import numpy as np
import pytest

from streamdask import Stream, StreamdaskError, StreamdaskWarning
from streamdask.config.values import flatten
from streamdask.dynamics.frames import orthonormalised
from streamdask.io.stream_file import load_config
from streamdask.prediction import predict
from streamdask.prediction.predicted_model import scaled_model
from streamdask.stripping.laws import StrippingLaws
from streamdask.stripping.sampler import Sampler
from streamdask.stripping.scaling import scale_model

# The mean and spread of ΔΩ̄1 in mrad/Myr: the paper's App. J, and the stars that left pal5_like.dat.gz in 2 Gyr.
M68_TRUTH, SNAPSHOT_TRUTH = (0.391, 0.115), (0.243, 0.065)


@pytest.fixture(scope="module")
def m68():
    stream = Stream.load("m68")
    return stream.config.model, stream._parts.orbiting.tides(stream.axes)


def drawn_frequencies(model, orbiting, age):
    torus = orbiting.orbit.torus
    laws = StrippingLaws(model, torus.angles[0], torus.frequencies[0])
    stars = Sampler(laws, age).draw(np.random.default_rng(0), 100_000)
    return 1e3 * stars.frequency_offsets * stars.arm


@pytest.mark.parametrize("form", ["pulsed", "gumbel", "constant_gaussian", "constant_lognormal"])
def test_m68_predicts_the_snapshot(snapshot, form):
    model = scaled_model(snapshot, load_config("m68"))
    along = drawn_frequencies(model.model_copy(update={"form": form}), snapshot, 2000)[0]
    assert along.mean() == pytest.approx(SNAPSHOT_TRUTH[0], rel=0.15)
    assert along.std() == pytest.approx(SNAPSHOT_TRUTH[1], rel=0.30)
    assert model.origin == "predicted"


def test_the_snapshot_predicts_m68(snapshot, orbiting):
    flat = {"amplitude": 0, "decay_rad": 1, "rise_rad": 1}
    reference = load_config(
        "m68",
        {
            "cluster": snapshot.cluster.model_dump(),
            "potential": {"name": "MWPotential2014"},
            "model.axes": None,
            "model.frequency_mean_mrad_myr": flat | {"baseline": SNAPSHOT_TRUTH[0]},
            "model.frequency_spread_mrad_myr": flat | {"baseline": SNAPSHOT_TRUTH[1]},
        },
    )
    target = orbiting("m68")
    along = drawn_frequencies(scaled_model(target, reference), target, 3040)[0]
    assert along.mean() == pytest.approx(M68_TRUTH[0], rel=0.15)
    assert along.std() == pytest.approx(M68_TRUTH[1], rel=0.30)


def test_the_perpendicular_means_have_the_snapshots_signs_and_size(snapshot):
    """The axes of the two orbits differ, so copying M68's (−2.5, −6.9) would fail. The truth is `calibrate`'s."""
    model = scaled_model(snapshot, load_config("m68"))
    assert model.perpendicular.mean_mrad_gyr == pytest.approx([3.9, 1.2], rel=0.5)


def test_a_cluster_scaled_to_itself_keeps_every_parameter(m68):
    model, tides = m68
    left_out = {"origin", "source", "axes"}
    scaled = dict(flatten(scale_model(model, tides, tides).model_dump(exclude=left_out, exclude_none=True)))
    for key, value in flatten(model.model_dump(exclude=left_out | {"form", "engine", "untested"}, exclude_none=True)):
        assert np.array(scaled[key]) == pytest.approx(np.array(value), rel=1e-4), key


def test_eight_times_the_mass_doubles_frequencies_and_angles(m68, orbiting):
    model, tides = m68
    heavy = scale_model(model, tides, orbiting("m68", mass_msun=1e6).tides(tides.axes))
    for read in (
        lambda each: each.frequency_mean_mrad_myr.baseline,
        lambda each: each.constant_lognormal.shift_mrad_myr,
        lambda each: each.gumbel.angle_scale_mrad,
        lambda each: each.perpendicular.spread_mrad_gyr,
        lambda each: each.stripping_angle.mean_mrad,
    ):
        assert read(heavy) == pytest.approx(2 * np.array(read(model)), rel=1e-4)
    assert heavy.gumbel.frequency_scale == model.gumbel.frequency_scale


def test_a_nearly_zero_eigenvalue_leaves_the_actions_as_they_were(m68):
    model, tides = m68
    flat = replace(tides, eigenvalues=tides.eigenvalues * [1, 1, -1e-5])
    across = scale_model(model, tides, flat).perpendicular
    before = np.array([model.perpendicular.mean_mrad_gyr, model.perpendicular.spread_mrad_gyr])
    assert across.mean_mrad_gyr / flat.eigenvalues[1:] == pytest.approx(before[0] / tides.eigenvalues[1:], rel=1e-4)
    assert across.spread_mrad_gyr[1] == pytest.approx(1e-5 * before[1, 1], rel=1e-4)


def test_a_stream_that_leaves_its_orbit_is_refused(m68):
    model, tides = m68
    with pytest.raises(StreamdaskError, match=r"spreads at 3\d° to the cluster's orbit"):
        scale_model(
            model,
            tides,
            replace(tides, axes=orthonormalised(np.array([[5, 3, 0], [-3, 5, 0], [0, 0, 1]]) @ tides.axes)),
        )


def test_a_cluster_unlike_the_tested_ones_is_flagged():
    with pytest.warns(StreamdaskWarning, match="untested at an eccentricity of 0.85"):
        model = predict("m5", reference="m68").config.model
    assert model.untested == ("an eccentricity of 0.85",)
