"""`run --catalogue` in mock fields of Gaia's density."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from streamdask import Stream, StreamdaskError, plot
from streamdask._utils.arrays import take
from streamdask.io.archive import zones
from streamdask.io.archive.manifest import Manifest, Request
from streamdask.io.archive.sky import sky_ranges
from streamdask.measurement import field_search
from streamdask.measurement.download_checks import band_notices
from streamdask.measurement.field_counts import MIDDLES, count_field
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.field_search import search_field
from streamdask.measurement.fitted_galaxy import StreamHistory
from streamdask.measurement.mock_field import mock_field
from streamdask.selection.control import ControlStrips
from streamdask.selection.footprint import AngleBins
from streamdask.selection.sky_coverage import occupied_cells
from streamdask.stream import parts_of

AGE, RATE, QUICK = 3000, 12, {"realisations": 2, "draws": 16}


@pytest.fixture(scope="module")
def pal5():
    return Stream.load(
        "pal5", {"field.decoys": 8, "control.shifts_deg": [4], "grid.age_step_myr": 50, "mass_prior.falls": False}
    )


@pytest.fixture(scope="module")
def model(pal5):
    return FieldModel.of(parts_of(pal5), 20.0)


@pytest.fixture(scope="module")
def band(model):
    return model.band


@pytest.fixture(scope="module")
def rows(pal5, band):
    parts, stream = parts_of(pal5), pal5.mock_catalogue(AGE, rate=RATE)
    strips = ControlStrips(parts.selector("full", 20), pal5.config.neighbours, pal5.config.control)
    columns = {name: stream[name].to_numpy() for name in stream}
    catalogue = mock_field(parts, columns, [band.can_reach, strips.can_reach], 20.0, seed=1, density=0.5)
    table = pd.concat([pd.DataFrame(partition().columns) for partition in catalogue.partitions], ignore_index=True)
    located = band.footprint.locate({"ra": table.ra.to_numpy(), "dec": table.dec.to_numpy()})
    return table.assign(angle=located["angle"], track_offset=located["track_offset"])


@pytest.fixture(scope="module")
def found(pal5, rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("field") / "results"
    return pal5.measure(catalogue=rows, out=folder, **QUICK), folder


def test_a_stream_is_detected_and_gives_back_its_age_and_rate(found):
    summary = found[0].summary
    assert summary["reliable"] and summary["detection"]["detected"] and summary["detection"]["sigma"] > 10
    for key, truth in (("age_myr", AGE), ("stars_per_myr_per_arm", RATE)):
        assert summary["headline"][key]["lower_95"] < truth < summary["headline"][key]["upper_95"] < 2.5 * truth
    assert "upper_bound_needs_far_end" in summary["warning_codes"]
    assert summary["error_budget"]["mass_loss"]["list"] == pytest.approx(0.15, abs=0.02)  # field.count_error
    assert summary["detection"]["quality_share"] == pytest.approx(0.95, abs=0.015)
    assert {"Pal 5", "NGC 5904"} <= {each["name"] for each in summary["detection"]["masks"]}
    assert "detected at" in str(found[0]).splitlines()[0] and not summary["paper_method"]["reliable"]


def test_the_members_have_probabilities_that_mean_what_they_say(found, rows):
    stars = pd.read_csv(found[1] / "stars.csv")
    is_member = stars.ra.round(8).isin(rows.ra[rows.is_stream].round(8))
    assert is_member[stars.probability > 0.5].mean() > 0.8
    assert stars.probability.sum() == pytest.approx(is_member[stars.probability > 0].sum(), rel=0.15)
    assert stars.phot_g_mean_mag[stars.probability.isna()].between(16.5, 18.5).all()  # the horizontal branch
    assert stars.probability[is_member].isna().sum() > 3 * (stars.probability[is_member] == 0).sum()
    assert (stars.component != "not selected").sum() == len(found[0].selection.stars) < len(stars)
    assert "The search among the field" in (found[1] / "report.html").read_text()
    assert len(plot.detection(found[0]).axes) == 5


def searched_in_the_field(model, rows, stream):
    near = pd.concat([rows[~rows.is_stream & (rows.track_offset.abs() < 6)], stream.assign(is_stream=True)])
    columns = model.band.footprint.locate({name: near[name].to_numpy(float) for name in rows})
    return search_field(model, model.band.candidates_in(columns, occupied_cells(columns)), 0)


def test_the_maps_odds_ignore_the_ridge_and_a_bin_with_no_room_beside_it_keeps_its_own(model, rows, monkeypatch):
    usual = searched_in_the_field(model, rows, rows[:0])
    monkeypatch.setattr(field_search, "cells_beside", lambda *_: np.zeros(usual.areas.shape, bool))
    filled = searched_in_the_field(model, rows, rows[:0])
    assert not np.allclose(usual.odds_beside, usual.odds)
    np.testing.assert_allclose(filled.odds, usual.odds)
    np.testing.assert_allclose(filled.odds_beside, usual.odds)


def test_a_sparse_far_end_that_bends_from_the_searchs_ridge_is_counted(model, pal5, rows):
    """Pal 5's trailing tail is like this. Without its far end, it passes for a young stream with twice the rate."""
    stream = pal5.mock_catalogue(8000, rate=RATE)
    angle = model.band.footprint.locate({"ra": stream.ra.to_numpy(), "dec": stream.dec.to_numpy()})["angle"]
    stream = stream.assign(dec=stream.dec + 1.3 * (-0.3 - angle).clip(0))
    stream = stream[(np.abs(angle) < 0.35) | ((angle < 0) & (np.arange(len(angle)) % 3 == 0))]
    counted = count_field(searched_in_the_field(model, rows, stream))
    is_far = (counted.search.stars["is_stream"] > 0) & (counted.search.stars["angle"] < -0.7)
    widths_aside = MIDDLES[counted.cell_of[is_far] % len(MIDDLES)]
    assert is_far.sum() > 15 and abs(np.median(widths_aside)) < 1.5


def test_a_stream_that_outnumbers_the_field_is_not_taken_for_it(model, pal5, rows):
    counted = count_field(searched_in_the_field(model, rows, pal5.mock_catalogue(AGE, rate=30 * RATE)))
    search, is_member = counted.search, counted.search.stars["is_stream"] > 0
    field_per_degree = np.sum(~is_member) / len(search.bins.lower) / (2 * model.band.half_width_deg)
    # A member's odds are its class's share of the stream over that class's density in the field.
    assert is_member.sum() > 5000 and np.median(search.odds_beside[is_member]) * field_per_degree > 1
    assert not counted.is_too_wide and replace(counted, wider_excess=100.0).is_too_wide


def test_a_young_age_does_not_blind_the_score_at_the_windows_ends(model):
    young, usual = model.mocks(model.ridges.prior_mean, StreamHistory(np.full(3, 1000.0))), model.mocks_in_any_galaxy
    far_shares, near_ages = [], []
    for mocks in (young, usual):
        away, weights = np.abs(mocks.sample.observations.places), mocks.sample.weights
        far_shares.append(np.average(away > 0.5, weights=weights))
        near_ages.append(np.average(mocks.ages, weights=weights * (np.abs(away - 0.2) < 0.05)))
    assert far_shares[0] == pytest.approx(far_shares[1], rel=0.15) and near_ages[0] < 0.9 * near_ages[1]


def test_velocities_from_a_follow_up_of_members_do_not_raise_their_scores(model, rows):
    """The mocks have no such velocities, so the highest class would hold too many real members for its share."""
    band, near = model.band, rows[rows.track_offset.abs() < 2]
    columns = band.footprint.locate({name: near[name].to_numpy(float) for name in near})
    stars = band.candidates_in(columns, occupied_cells(columns)).stars
    stars = take(stars, (bins := AngleBins.over(model.parts.config.window, 8)).hold(stars["angle"]))
    plain = band.sample(stars)
    values, is_member = plain.observations.values.copy(), stars["is_stream"] > 0
    values[is_member, 4] = band.locus.at(stars["angle"][is_member])[0][:, 4]
    covariances = plain.observations.covariances.copy()
    covariances[is_member, 4, 4] = 4.0
    followed = replace(plain, observations=replace(plain.observations, values=values, covariances=covariances))
    before, after = (model.classified(band.locus, each, model.mocks_in_any_galaxy, bins) for each in (plain, followed))
    assert followed.observations.known[:, 4].sum() > 100 + plain.observations.known[:, 4].sum()
    assert np.array_equal(before[0], after[0])


def test_rows_that_all_lack_a_value_are_refused(model, rows):
    columns = {name: rows[name].to_numpy(float)[::50] for name in rows}
    columns = model.band.footprint.locate(columns | {"bp_rp": columns["bp_rp"] * np.nan})
    with pytest.raises(StreamdaskError, match="No row has all of"):
        search_field(model, model.band.candidates_in(columns, occupied_cells(columns)), 0)


def test_a_field_with_no_stream_gives_an_upper_limit(pal5, rows, tmp_path, blank_figures):
    result = pal5.measure(catalogue=rows[~rows.is_stream & (rows.angle < 0.3)], out=tmp_path, **QUICK)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (
        not summary["reliable"] and summary["failed_checks"] == ["not_detected"] and summary["detection"]["sigma"] < 3
    )
    assert 0 < summary["marginal"]["stars_per_myr_per_arm"]["upper_95"] < RATE / 3
    assert str(result).startswith("No stream of Pal 5 was detected") and not result.stars.probability.any()
    assert "field_partly_covered" in summary["warning_codes"] and not summary["paper_method"]["reliable"]
    assert summary["headline"]["age_myr"] is None and summary["headline"]["mass_lost_msun"] is None
    assert summary["headline"]["if_complete"]["stars_per_myr_per_arm"]["lower_95"] == 0


def every_other(rows):
    return np.arange(len(rows)) % 2 == 0


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        (lambda rows: rows.query("parallax < 2 and ruwe < 1.4"), set()),
        (lambda rows: rows.assign(pmra=rows.pmra.where(every_other(rows))), {"rows_lack_values"}),
        (lambda rows: rows.assign(phot_g_mean_mag=rows.phot_g_mean_mag.where(every_other(rows))), {"rows_lack_values"}),
        (lambda rows: rows.query("phot_g_mean_mag > 18"), {"rows_were_cut"}),
        (lambda rows: rows.assign(bp_rp=rows.bp_rp.where(rows.ra.between(224, 234))), {"field_partly_covered"}),
        (lambda rows: rows.query("phot_g_mean_mag < 19 or ra > 240"), {"rows_were_cut"}),
        (lambda rows: rows.query("pmra + pmdec < -5.3"), {"rows_were_cut"}),
        (lambda rows: rows.query("bp_rp > 1.0"), {"rows_were_cut"}),
        (lambda rows: rows[::5], {"sparse_rows"}),
    ],
)
def test_rows_that_have_lost_members_say_so(model, rows, change, codes):
    near = change(rows[rows.track_offset.abs() < 6])
    columns = model.band.footprint.locate({name: near[name].to_numpy(float) for name in near})
    search = search_field(model, model.band.candidates_in(columns, occupied_cells(columns)), 0)
    assert {each.code for each in search.notices} == codes
    assert search.is_detected or codes & {"rows_were_cut", "sparse_rows"}


def test_rows_of_positive_parallax_are_withdrawn(pal5, rows):
    summary = pal5.measure(catalogue=rows.query("parallax > 0 and abs(angle) < 0.4"), realisations=2, draws=8).summary
    assert "rows_were_cut" in summary["failed_checks"] and "cut in parallax" in " ".join(summary["warnings"])


def test_the_papers_selection_withdraws_what_its_foreground_can_explain(pal5, rows):
    summary = pal5.measure(catalogue=rows[~rows.is_stream], realisations=2, fixed_galaxy=True).summary
    assert "foreground_explains_stars" in summary["failed_checks"] and summary["detection"] is None


@pytest.mark.parametrize(
    ("kept", "remedy"), [("is_stream", "member list, not a field"), ("abs(track_offset) < 0.4", "no field beside")]
)
def test_rows_without_a_field_are_refused_with_the_remedy(pal5, rows, kept, remedy, tmp_path):
    with pytest.raises(StreamdaskError, match=f"{remedy}.*--members"):
        pal5.measure(catalogue=rows.query(kept), out=tmp_path / "out", **QUICK)
    assert not (tmp_path / "out").exists()


def test_a_download_holds_every_candidate_and_a_narrower_one_is_told(band, rows):
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    columns = {name: rows[name].to_numpy(float) for name in rows.columns.difference(["angle", "track_offset"])}
    stars = band.candidates_in(band.footprint.locate(columns), occupied_cells(columns)).stars
    ids = lonlat_to_healpix(stars["ra"] * units.deg, stars["dec"] * units.deg, 2**12, order="nested") * 2**35
    sky = sky_ranges(band.footprint.query, band.can_reach)
    limits = zones.limits_for([], sky, spare=True, band=band)
    assert len(ids) > 3000 and zones.passes(limits, ids, stars).mean() > 0.995

    def notices(ranges, held):
        request = Request(kind="sky", url="", query={}, id_ranges=ranges, limits=held)
        return " ".join(band_notices(Manifest(format_version=2, streamdask_version="", request=request), band))

    narrow = {
        pixel: zone.model_copy(update={"pmra": (np.mean(zone.pmra),) * 2}) for pixel, zone in limits.zones.items()
    }
    assert notices(sky, limits) == "" and "lacks" in notices(sky[1:], limits)
    assert "proper motion" in notices(sky, limits.model_copy(update={"zones": narrow}))


def test_the_band_is_the_same_for_any_limit_on_g(pal5, band):
    """A download is planned before the limit is known."""
    unlimited = FieldModel.of(parts_of(pal5), None).band
    assert unlimited.residuals.selector.max_g is None and unlimited.half_width_deg == band.half_width_deg
    assert np.array_equal([unlimited.locus.centre, unlimited.locus.spread], [band.locus.centre, band.locus.spread])


def test_the_two_presets_of_m68_differ_only_in_the_survey(m68):
    sky = Stream.load("m68").config
    assert sky.survey == Stream.load("pal5").config.survey != m68.config.survey
    assert sky.model_copy(update={"survey": m68.config.survey}) == m68.config
