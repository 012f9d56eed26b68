"""From an archive that holds a mock stream to its age, by the two commands."""

import json

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy_healpix import lonlat_to_healpix

from streamdask.cli import main
from streamdask.io.archive.adql import COLUMNS


def test_query_then_run_finds_what_the_whole_catalogue_holds(m68, server, tmp_path, capsys):
    rows = m68.mock_catalogue(1800, rate=20, field_stars=20_000)
    sky = SkyCoord(rows.ra.to_numpy() * u.deg, rows.dec.to_numpy() * u.deg)
    rows["source_id"] = lonlat_to_healpix(sky.ra, sky.dec, 2**12, order="nested") * 2**35 + np.arange(len(rows))
    served = rows.reindex(columns=COLUMNS).assign(
        b=sky.galactic.b.deg, duplicated_source="false", visibility_periods_used=20
    )
    served.to_sql("gaia_source", server.database, index=False, if_exists="replace")
    gaia, results = str(tmp_path / "gaia"), tmp_path / "results"

    assert main(["query", "m68-paper", "--url", server.url, "--out", gaia]) == 0
    assert (
        main(["run", "m68-paper", "--fixed-galaxy", "--catalogue", gaia, "--out", str(results), "--realisations", "20"])
        == 0
    )

    summary, whole = json.loads((results / "summary.json").read_text()), m68.select(rows)
    assert summary["counts"][0]["stars"] < 0.8 * dict(whole.counts)["not a duplicated source"]
    assert summary["n_stars"] == whole.counts[-1][1]
    assert summary["joint"]["age_myr"]["map"] == pytest.approx(1800, rel=0.1)

    capsys.readouterr()
    for change, cause in (("control.shifts_deg=[-35]", "lacks"), ("query.max_ruwe=1.4", "other cuts")):
        assert (
            main(["select", "m68-paper", "--catalogue", gaia, "--out", str(tmp_path / "stars.fits"), "--set", change])
            == 2
        )
        assert cause in capsys.readouterr().err
