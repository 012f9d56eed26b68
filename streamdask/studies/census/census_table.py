"""The census's table, with a row for each cluster."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from streamdask._utils.version import __version__
from streamdask.studies.census.cluster_jobs import Outcome
from streamdask.studies.census.cluster_list import Entry

Row = dict[str, Any]

_LOSS, _BOUNDS = "solMass / Myr", ("lower", "upper", "lower_95", "upper_95")
_DIGITS = 4
STATUSES = ("reliable", "limit", "unreliable", "failed")
# Each column's type, unit and meaning.
COLUMNS: dict[str, tuple[type, str | None, str]] = {
    "cluster": (str, None, "the name in the table of clusters"),
    "status": (str, None, "reliable, limit (no stream was detected), unreliable (a check failed), or failed"),
    "n_listed": (int, None, "the stars in the list"),
    "n_stars": (int, None, "the stars that were counted, or from Gaia's rows the members among them"),
    "age": (float, "Myr", "the most probable age; empty if there is only a limit"),
    "age_lower": (float, "Myr", "the lower end of the age's 68% interval; empty if there is only a limit"),
    "age_upper": (float, "Myr", "the upper end of the age's 68% interval; empty if there is only a limit"),
    "age_lower_95": (
        float,
        "Myr",
        "the lower end of the age's 95% interval, or the lower limit, which holds at 95% or more",
    ),
    "age_upper_95": (float, "Myr", "the upper end of the age's 95% interval; empty if there is only a limit"),
    "age_is_lower_limit": (bool, None, "whether the stars give only a lower limit"),
    "mass_loss": (float, _LOSS, "the median rate through BOTH arms, which is twice the rate in summary.json"),
    "mass_loss_lower": (float, _LOSS, "the lower end of the mass loss's 68% interval"),
    "mass_loss_upper": (float, _LOSS, "the upper end of the mass loss's 68% interval"),
    "mass_loss_lower_95": (float, _LOSS, "the lower end of the mass loss's 95% interval"),
    "mass_loss_upper_95": (
        float,
        _LOSS,
        "the upper end of the mass loss's 95% interval, or the upper limit for a stream older than 1 Gyr (by default)",
    ),
    "dissolution_time": (float, "Gyr", "the cluster's mass over its mass loss"),
    "dissolution_time_lower": (float, "Gyr", "the lower end of the time's 68% interval, from the mass loss alone"),
    "dissolution_time_upper": (float, "Gyr", "the upper end of the time's 68% interval, from the mass loss alone"),
    "mass": (float, "solMass", "the cluster's mass today, from the table of clusters"),
    "pericentre": (float, "kpc", "in the stream file's Galaxy"),
    "apocentre": (float, "kpc", "in the stream file's Galaxy"),
    "tidal_frequency": (float, "1 / Gyr", "sqrt(2) v_c / r at r = pericentre (1 + eccentricity)"),
    "engine": (str, None, "angles or orbits"),
    "model_error": (float, None, "how far the stars bend from the model's stream, as a share of its length"),
    "clumping": (float, None, "the relative scatter of the counts, beyond Poisson's"),
    "foreground_share": (float, None, "the share of the counted stars that is taken for foreground"),
    "n_draws": (int, None, "the Galaxies that the result is marginalised over"),
    "effective_draws": (float, None, "the effective sample size of the draws"),
    "galaxy_pull": (float, None, "the tension, in sigma, between this stream's Galaxy and the others'"),
    "galaxy_weight": (float, None, "its weight in the common Galaxy: up to 1, and 0 if its own fit failed a check"),
    "failed_checks": (str, None, "the codes of the checks that withdrew the result, with commas between"),
    "warning_codes": (str, None, "the codes of all warnings, with commas between"),
    "cause": (str, None, "why the result is unreliable, or why there is none"),
    "folder": (str, None, "the cluster's results, beside this table"),
    "sigma": (float, None, "the significance of the stream among Gaia's rows; empty for a member list"),
    "nbody_mass_loss": (float, _LOSS, "the mass over the catalogue's N-body dissolution time, for comparison"),
    "bright_star_loss": (float, "1 / Myr", "stars brighter than mass_prior.bright_absolute_g, through both arms"),
}


def row_of(entry: Entry, alone: Outcome, together: Outcome, influence: Mapping[str, Any] | None) -> Row:
    """Put down all that is known of a cluster, however far it came."""
    row: Row = {"cluster": entry.name, "status": "failed", "cause": entry.cause or alone.get("cause")}
    notices = [(each.code, str(each)) for each in entry.stars.notes] if entry.stars else []
    if entry.stars:
        row["n_listed"] = len(entry.stars.columns["ra"])
    if influence:
        row |= {"galaxy_pull": influence["pull"], "galaxy_weight": influence["weight"]}
    if "config" in alone:
        config, orbit = alone["config"], alone["orbit"]
        row |= {"mass": config["cluster"]["mass_msun"], "engine": config["model"].get("engine", "angles")}
        row |= {"pericentre": orbit["pericentre_kpc"], "apocentre": orbit["apocentre_kpc"]}
        row |= {"tidal_frequency": orbit["tidal_frequency_per_gyr"], "cause": together.get("cause")}
        row["folder"] = entry.folder
        notices += alone["notices"]
    if summary := together.get("summary"):
        row |= _measured(summary, row["mass"])
        # A narrower prior can help a fit converge. It cannot mend a misfit, so a fit that then passes is stuck.
        misfits = {code: text for code, text in alone.get("doubts", ()) if code != "galaxy_not_converged"}
        if misfits and summary["reliable"]:
            cause = f"Its fit alone failed, though its own report passes. {' '.join(misfits.values())}"
            row |= {"status": "unreliable", "failed_checks": ",".join(misfits), "cause": cause}
        notices[:0] = zip(summary["warning_codes"], summary["warnings"], strict=True)
    warnings = {code: " ".join(dict.fromkeys(text for each, text in notices if each == code)) for code, _ in notices}
    warnings.pop("not_detected", None)  # The status says so.
    return row | {"warnings": warnings, "warning_codes": ",".join(warnings)}


def _measured(summary: Mapping[str, Any], mass: float) -> Row:
    block = summary["marginal"]
    age, loss = block["age_myr"], block["mass_loss_msun_per_myr_per_arm"]
    found, nbody = summary["detection"], summary["nbody"]
    row = {"sigma": found and found["sigma"], "nbody_mass_loss": nbody and 2 * nbody["mass_loss_msun_per_myr_per_arm"]}
    row |= {"n_draws": block["draws"]["count"], "effective_draws": block["draws"]["effective"]}
    failed = summary["failed_checks"]
    if failed == ["not_detected"]:
        return row | {"status": "limit", "mass_loss_upper_95": 2 * loss["upper_95"], "failed_checks": "not_detected"}
    row |= {"failed_checks": ",".join(failed), "cause": " ".join(summary["warnings"][: len(failed)])}
    if "not_detected" in failed:
        return row | {"status": "unreliable"}
    row |= {
        "status": "reliable" if summary["reliable"] else "unreliable",
        "n_stars": round(found["members"]) if found else block["n_stars"],
        "age_lower_95": age["lower_95"],
        "age_is_lower_limit": age["is_lower_limit"],
        "mass_loss": 2 * loss["value"],
        **{f"mass_loss_{bound}": 2 * loss[bound] for bound in _BOUNDS},
        "dissolution_time": mass / (2e3 * loss["value"]),
        "dissolution_time_lower": mass / (2e3 * loss["upper"]),
        "dissolution_time_upper": mass / (2e3 * loss["lower"]),
        "model_error": summary["galaxy_fit"]["model_error"],
        "clumping": block["clumping"],
        "foreground_share": block["foreground_share"],
        "bright_star_loss": 2 * block["bright_stars_per_myr_per_arm"]["value"],
    }
    if not age["is_lower_limit"]:
        row |= {"age": age["map"], **{f"age_{bound}": age[bound] for bound in _BOUNDS}}
    return row


def table_of(rows: Sequence[Row]) -> Table:
    """What a row lacks is masked."""
    table = Table(meta={"streamdask_version": __version__})
    for name, (kind, unit, description) in COLUMNS.items():
        cells = [row.get(name) for row in rows]
        is_absent = [cell is None or cell == "" for cell in cells]
        values = [kind() if absent else cell for cell, absent in zip(cells, is_absent, strict=True)]
        values = [float(f"{each:.{_DIGITS}g}") for each in values] if kind is float else values
        table[name] = MaskedColumn(np.array(values, kind), mask=is_absent, unit=unit, description=description)
    return table


def as_ecsv(table: Table) -> bytes:
    """A name that a spreadsheet would run, or that ECSV would take for a comment, gets an apostrophe before it."""
    table = table.copy()
    for name in ("cluster", "cause"):
        column = table[name]
        texts = ["'" * each.startswith(tuple("=+-@#")) + each for each in column.filled("")]
        table[name] = MaskedColumn(texts, mask=column.mask, description=column.description)
    table.write(text := io.StringIO(), format="ascii.ecsv", delimiter=",")
    return text.getvalue().encode(errors="replace")
