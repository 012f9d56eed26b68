"""Reading snapshots and settings, and finding the cluster. Every mistake is refused before the slow steps."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Galactocentric, SkyCoord
from astropy.table import Table

from streamdask._utils.units import KM_S_PER_KPC_MYR
from streamdask.calibration import calibrate
from streamdask.calibration.calibration_result import output_files
from streamdask.calibration.progenitor import find_progenitor
from streamdask.calibration.snapshot import UNITS, read_snapshot
from streamdask.config.galaxy import Potential, Sun
from streamdask.dynamics.frames import Observer
from streamdask.dynamics.potential import Galaxy, galpy_module
from streamdask.errors import StreamdaskError, StreamdaskWarning
from streamdask.io.stream_file import load_config
from streamdask.prediction.base_settings import BaseSettings

CENTRE = np.array([3.0, 9.0, 6.0, 0.17, -0.1, -0.12])
TO_FILE = np.repeat([1, KM_S_PER_KPC_MYR], 3)


@pytest.fixture(scope="module")
def rows(mock_cluster):
    """A mock cluster of 600 stars inside a cloud of 900 others."""
    masses, offsets = mock_cluster(1e4, 600)
    cloud = np.random.default_rng(0).standard_normal((900, 6)) * np.repeat([2, 0.02], 3)
    return np.column_stack([np.append(masses, np.ones(900)), (CENTRE + np.vstack([offsets, cloud])) * TO_FILE])


def test_the_cluster_is_found_and_a_passing_star_is_not_a_member(rows):
    masses, points = read_snapshot(rows, None, "streamdask")
    points[-1] = CENTRE + np.array([0.01, 0, 0, 0.1, 0, 0])
    found = find_progenitor(masses, points, Galaxy.from_config(Potential(name="MWPotential2014")))
    assert np.array_equal(np.flatnonzero(found.members), np.arange(600))
    assert found.point == pytest.approx(CENTRE, abs=1e-9)
    assert found.half_mass_radius == pytest.approx(1.24 * 0.005, rel=0.1)


def test_columns_by_place_by_name_and_with_units_read_alike(rows, tmp_path):
    expected = np.column_stack(read_snapshot(rows, None, "streamdask"))
    np.savetxt(tmp_path / "bare.dat", np.column_stack([np.arange(len(rows)), rows[:, 1:], rows[:, 0], rows[:, 0] * 0]))
    named = Table(rows * [1, 1e3, 1e3, 1e3, 1, 1, 1], names=list("MXYZUVW"), units=[None, *["pc"] * 3, *["km/s"] * 3])
    named[list("WVUZYXM")].write(tmp_path / "named.fits")
    for file, columns in [("bare.dat", ",x,y,z,vx,vy,vz,m"), ("named.fits", "M,X,Y,Z,U,V,W")]:
        assert np.column_stack(read_snapshot(tmp_path / file, columns, "streamdask")) == pytest.approx(expected)


def test_named_columns_win_over_the_usual_names_and_must_exist(rows, tmp_path):
    table = Table(rows, names=list(UNITS))
    table["m_now"] = rows[:, 0] / 2
    table.write(file := tmp_path / "two_masses.csv")
    assert read_snapshot(file, "m_now,x,y,z,vx,vy,vz", "streamdask")[0] == pytest.approx(rows[:, 0] / 2)
    assert read_snapshot(file, None, "streamdask")[0] == pytest.approx(rows[:, 0])
    for columns in ("m_then,x,y,z,vx,vy,vz", "m,x,y,z,vx,vy,vz,m_then"):
        with pytest.raises(StreamdaskError, match="has no column 'm_then'"):
            read_snapshot(file, columns, "streamdask")
    with pytest.raises(StreamdaskError, match="With --columns"):
        read_snapshot(file, "m_now,x,y,z,vx,vy,VY", "streamdask")


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_unit_in_a_columns_name_is_converted_or_refused(rows, tmp_path, in_memory):
    def read(*names):
        table = Table(rows, names=names)
        table.write(tmp_path / "units.csv", overwrite=True)
        return read_snapshot(table if in_memory else tmp_path / "units.csv", None, "streamdask")[1]

    points = read("Mass", "x (pc)", "y", "z", "vx [pc/Myr]", "vy", "vz")
    assert points[:, [0, 3]] == pytest.approx(rows[:, [1, 4]] / 1000)
    for unit in ("kpc", "nbody"):
        with pytest.raises(StreamdaskError, match=f"has the unit '{unit}'"):
            read("m", "x", "y", "z", f"vx [{unit}]", "vy", "vz")


@pytest.mark.parametrize("head", ["m x y z vx vy vz\nMsun kpc kpc kpc pc/Myr pc/Myr pc/Myr", "12 1500 100.0"])
def test_a_row_of_units_and_a_short_first_line_are_understood(rows, tmp_path, head):
    np.savetxt(file := tmp_path / "snapshot.dat", rows, header=head, comments="")
    per_kpc_myr = 1000 if "pc/Myr" in head else KM_S_PER_KPC_MYR
    assert read_snapshot(file, None, "streamdask")[1][:, 3:] == pytest.approx(rows[:, 4:] / per_kpc_myr)
    np.savetxt(file, rows[:3], header=head, comments="")
    with pytest.raises(StreamdaskError, match="has 3 stars"):
        read_snapshot(file, None, "streamdask")


def test_each_frame_puts_a_star_where_its_own_library_does(rows):
    observer = Observer.of(Sun(height_kpc=0), 220 / KM_S_PER_KPC_MYR)
    star = rows[0, 1:]
    x, y, z, vx, vy, vz = star
    radius = np.hypot(x, y)
    cylindrical = [radius / 8.275, (x * vx + y * vy) / radius / 220, (x * vy - y * vx) / radius / 220, z / 8.275]
    orbit = galpy_module("orbit").Orbit(
        [*cylindrical, vz / 220, np.arctan2(y, x)], ro=8.275, vo=220, zo=0, solarmotion=[-11.1, 12.24, 7.25]
    )
    frame = Galactocentric(galcen_distance=8.275 * u.kpc)
    astropy = SkyCoord(*star[:3], unit="kpc", frame=frame).icrs
    expected = {"galpy": [orbit.ra(), orbit.dec()], "astropy": [astropy.ra.deg, astropy.dec.deg]}
    for name, place in expected.items():
        sky = observer.to_sky(read_snapshot(rows, None, name)[1][0])
        assert sky[:2] == pytest.approx(np.array(place, float), abs=0.3)
    assert observer.to_sky(read_snapshot(rows, None, "galpy")[1][0])[5] == pytest.approx(float(orbit.vlos()), abs=0.1)


def spoil(rows, row, column, value):
    rows = rows.copy()
    rows[row, column] = value
    return rows


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: spoil(rows, 3, 2, np.nan), {}, "1 rows of the snapshot have a missing"),
        (lambda rows: spoil(rows, 3, 0, -1), {}, "masses in the snapshot are not above zero"),
        (lambda rows: rows[:100], {}, "has 100 stars"),
        (lambda rows: rows[:700], {}, "Only 100 stars have left"),
        (lambda rows: rows[600:], {}, "no bound cluster"),
        (lambda rows: rows * [1e-5, 1, 1, 1, 1, 1, 1], {}, "no bound cluster"),
        (lambda rows: rows * [1, 1e3, 1e3, 1e3, 1, 1, 1], {}, "no bound cluster|beyond 400 kpc"),
        (lambda rows: rows / [1, 1, 1, 1, 977.8, 977.8, 977.8], {}, "no bound cluster"),
        (lambda rows: rows - np.append(0, CENTRE * TO_FILE), {}, "Give Galactocentric coordinates"),
        (lambda rows: rows[:, :6], {}, "has the shape"),
        (lambda rows: rows, {"columns": "x,y,z,vx,vy,vz"}, "With --columns"),
        (lambda rows: rows, {"columns": "m,x,x,z,vx,vy,vz"}, "a name twice"),
        (lambda rows: rows, {"columns": "x,y,z,vx,vy,vz,m"}, "not above zero"),
        (lambda rows: rows, {"frame": "galpi"}, "Did you mean 'galpy'"),
        (lambda rows: rows, {"potential": "MWPotential2015"}, "Did you mean 'MWPotential2014'"),
        (lambda rows: rows, {"overrides": ["grid.max_age=3"]}, "Did you mean 'grid.max_age_myr'"),
        (lambda rows: rows, {"overrides": ["cluster.ra_deg=3"]}, "measured from the snapshot"),
        (lambda rows: rows, {"overrides": {"model.axes": np.eye(3).tolist()}}, "not along the stream"),
        (lambda rows: rows, {"metallicity": float("nan")}, "not that of a cluster"),
        (lambda rows: rows, {"seed": -1}, "a seed of 0 or more"),
    ],
)
def test_mistakes_are_refused_in_one_line(rows, change, options, message):
    with pytest.raises(StreamdaskError, match=message) as caught:
        calibrate(change(rows), **{"potential": "MWPotential2014", "metallicity": -1.5, **options})
    assert "\n" not in str(caught.value)


def test_a_guessed_metallicity_and_a_doubtful_frame_are_warned_of(rows):
    mirrored = rows * [1, 1, -1, 1, 1, -1, 1]
    with pytest.warns(StreamdaskWarning) as caught, pytest.raises(StreamdaskError):
        calibrate(mirrored[:700], "MWPotential2014")
    assert [warning.message.code for warning in caught] == ["default_metallicity", "doubtful_frame"]


def test_a_potential_is_a_name_a_preset_or_an_object():
    named = BaseSettings.of("MWPotential2014", ["sun.radius_kpc=8"], None)
    as_object = BaseSettings.of(galpy_module("potential").MWPotential2014, None, None)
    assert as_object.trial.potential.fingerprint == Galaxy.from_config(named.trial.potential).fingerprint
    assert named.trial.sun.radius_kpc == 8
    assert BaseSettings.of("m68", None, None).trial.potential == load_config("m68").potential
    assert BaseSettings.of("m68", ["potential.halo.flattening=0.9"], None).trial.potential.halo.flattening == 0.9


def test_the_output_must_be_a_free_toml_name(tmp_path):
    (tmp_path / "taken.toml").write_text("mine")
    for name, message in [("taken.toml", "--overwrite"), ("snapshot.dat", "ends in .toml")]:
        with pytest.raises(StreamdaskError, match=message):
            output_files(tmp_path / name, overwrite=False)
