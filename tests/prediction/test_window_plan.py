"""The window, the query's box and the control strips."""

import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from streamdask import OrbitError, Stream, StreamdaskError, StreamdaskWarning
from streamdask.config.cuts import Track
from streamdask.config.galaxy import Cluster
from streamdask.dynamics.frames import direction, longitude_latitude, rotate
from streamdask.io.stream_file import load_config
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.window_plan import HiddenByDiscError, TrackBuilder, enclosing_box, passes_twice, plan_window
from streamdask.selection.footprint import at_directions
from streamdask.selection.quality import in_box


def observing_sections(orbiting, axes, *arguments, **options):
    plan = plan_window(TrackBuilder.of_orbit(orbiting, axes), *arguments, **options)
    for notice in plan.notices:
        notice.warn()
    return plan.sections


@pytest.fixture(scope="module")
def m5(orbiting):
    cluster = orbiting("m5")
    return cluster, cluster.orbit.principal_axes()


@pytest.fixture(scope="module")
def stream(m5):
    return Stream.load("m5", observing_sections(*m5))


def on_track(stream, lower, upper):
    track = stream._parts.track
    return track.directions[(track.angles >= lower) & (track.angles <= upper)]


def test_the_window_has_both_arms_without_the_body_and_the_disc(stream):
    pieces, track = np.array(stream.config.window.angle_rad), stream.track
    assert np.sign(pieces).tolist() == [[-1, -1], [1, 1], [1, 1]]
    inside = stream._parts.footprint.in_window({"angle": track.angle.to_numpy()})
    latitude = np.abs(SkyCoord(track.ra, track.dec, unit="deg").galactic.b.deg)
    between = (track.angle > pieces[1, 1] + 0.005) & (track.angle < pieces[2, 0] - 0.005)
    assert latitude[inside].min() > 15 > latitude[between].max()
    assert not stream.config.window.from_members


def test_a_larger_body_leaves_a_wider_gap(m5, orbiting):
    gaps = [
        observing_sections(orbiting("m5", mass_msun=mass), m5[1])["window"]["angle_rad"][1][0] for mass in (1e7, 8e7)
    ]
    assert gaps[1] == pytest.approx(2 * gaps[0], rel=0.15)


def test_the_box_holds_the_band_and_the_strips_and_the_strips_miss_the_band(stream):
    footprint, frame = stream._parts.footprint, stream._parts.sky_frame
    band = stream.config.window.main_component[0].track_offset_deg[1]
    nodes = np.concatenate([on_track(stream, *piece) for piece in stream.config.window.angle_rad])
    phi1, phi2 = longitude_latitude(rotate(frame, nodes))
    for shift in (0, *stream.config.control.shifts_deg):
        for edge in (-0.99 * band, 0.99 * band):
            stars = footprint.locate(at_directions(rotate(frame.T, direction(phi1, phi2 + shift + edge))))
            assert in_box(footprint.query, stars).all()
            assert np.all(footprint.in_main_component(stars) == (shift == 0))


def test_a_list_gives_its_own_extent(m5, stream):
    sections = observing_sections(*m5, on_track(stream, -0.8, -0.2))
    assert np.ravel(sections["window"]["angle_rad"]) == pytest.approx([-0.8, -0.2], abs=0.008)
    assert sections["window"]["from_members"]


def test_a_list_of_another_stream_is_refused_and_strays_are_counted(m5, stream):
    members = on_track(stream, -0.8, -0.2)
    far = direction(np.linspace(20, 40, 40), np.zeros(40))
    with pytest.raises(StreamdaskError, match="Only 0 of the 40 members"):
        observing_sections(*m5, far)
    with pytest.warns(StreamdaskWarning, match="40 of the .* members, which lie more than"):
        observing_sections(*m5, np.concatenate([members, far]))


def test_a_track_within_the_disc_is_refused(m5):
    with pytest.raises(HiddenByDiscError, match=r"within 85° of the disc.* lower query.min_latitude_deg"):
        observing_sections(*m5, min_latitude_deg=85)


def test_a_cluster_that_hides_its_whole_stream_is_an_orbit_error(m5, orbiting):
    with pytest.raises(OrbitError, match="too near the cluster"):
        observing_sections(orbiting("m5", mass_msun=1e8), m5[1], reach_rad=0.03)


def test_every_stretch_of_a_list_that_is_left_out_is_reported_with_its_cause(m5, stream):
    members = on_track(stream, -0.8, 0.98)
    with pytest.warns(StreamdaskWarning) as caught:
        pieces = observing_sections(*m5, members)["window"]["angle_rad"]
    ours = [each.message for each in caught if each.category is StreamdaskWarning]
    lost = {each.code: int(re.search(r"leaves out (\d+)", str(each))[1]) for each in ours}
    assert lost.keys() == {"members_lost_disc", "members_lost_cluster"}
    latitude = SkyCoord(*longitude_latitude(members), unit="deg").galactic.b.deg
    assert lost["members_lost_disc"] == pytest.approx(np.sum(np.abs(latitude) <= 15), abs=2)
    # The two stars that mark the ends of the list may fall outside it as well.
    assert 0 <= len(members) - sum(len(on_track(stream, *piece)) for piece in pieces) - sum(lost.values()) <= 2


def test_a_track_that_doubles_back_keeps_both_arms_in_a_narrower_band(clusters):
    """A mock list along M15's track, as long as the real one. Its ends are 11° apart on the sky."""
    _, values = ClusterTable.read(clusters).cluster("NGC 7078")
    m68 = load_config("m68")
    m15 = OrbitingCluster(Cluster(**values), m68.sun, m68.potential)
    axes = m15.orbit.principal_axes()
    track = m15.track(Track(time_myr=(-100, 100)), axes)
    members = track.directions[(track.angles > -2.5) & (track.angles < 1.15) & (np.abs(track.angles) > 0.1)]
    # The cluster is near its apocentre and moves slowly, so its body covers 0.2 rad of each arm.
    with pytest.warns(StreamdaskWarning, match="too near the cluster"):
        window = observing_sections(m15, axes, members)["window"]
    (first, before), (after, last) = window["angle_rad"]
    assert first < -2.45 and -0.25 < before < 0 < after < 0.25 and last > 1.1
    assert 3 < window["main_component"][0]["track_offset_deg"][1] < 5.6


def test_only_the_crossing_of_a_looped_track_counts_as_passed_twice():
    steps = np.linspace(-2, 2, 401)
    looped = direction(20 * (steps**2 - 1), 20 * steps * (steps**2 - 1))  # crosses itself at ±1
    twice = passes_twice(looped[50:-50], 1.0)
    assert twice[[50, 250]].all()
    assert np.all(np.abs(np.abs(steps[50:-50][twice]) - 1) < 0.06)
    assert not passes_twice(direction(np.linspace(0, 300, 401), np.zeros(401)), 5.0).any()


@pytest.mark.parametrize(
    ("ra", "dec", "box"),
    [
        ([350.2, 359, 8.3], [0, 0, 0], {"ra_deg": [345, 14], "dec_deg": [-5, 5]}),
        ([100.5], [60], {"ra_deg": [90, 111], "dec_deg": [55, 65]}),
        ([10, 20], [70, 87], {"ra_deg": [0, 360], "dec_deg": [65, 90]}),
    ],
)
def test_boxes_cross_zero_widen_with_declination_and_open_at_the_pole(ra, dec, box):
    assert enclosing_box(direction(np.array(ra), np.array(dec)), 4.99) == box
