"""What a result must say of rows from another of Gaia's data releases than DR3, which the models were made for."""

from __future__ import annotations

from streamdask.config.observation import Survey
from streamdask.config.schema import Config
from streamdask.errors import Notice
from streamdask.io.archive.gaia_tables import GaiaTable, release_mismatch


def table_notices(table: GaiaTable, config: Config) -> list[Notice]:
    """Say what an archive's table costs. One of no known release is taken to be of `survey.release`."""
    return table.notices(config.survey.release) + dr3_models(table.release or config.survey.release, config)


def rows_notices(shown: str | None, config: Config, table_name: str = "") -> list[Notice]:
    """The same for rows from a file. Unless they have `shown` their release, they are of the named table's."""
    release = shown or GaiaTable(table_name).release
    found = release_mismatch(
        "These rows are" if shown else f"query.table is {table_name},", release, config.survey.release
    )
    return found + dr3_models(release if release and release != "dr3" else config.survey.release, config)


def dr3_models(release: str, config: Config) -> list[Notice]:
    """List the models that are still DR3's at these settings, for rows of some release."""
    if release == "dr3":
        return []
    survey, name = config.survey, release.upper()
    is_dr3, follows_scans = survey.release == "dr3", survey.errors == "scanning_law"
    has_depth_from_scans = survey.m10 == "scanning_law" and not survey.m10_file
    models = {
        "the errors": is_dr3,
        "the errors' level against PyGaia's forecast": follows_scans and not is_dr3,
        "the scanning law": follows_scans and is_dr3,
        "the scanning law that sets the depth": has_depth_from_scans and not (follows_scans and is_dr3),
        "the completeness" + " at a given M10" * bool(survey.m10_file): True,
        "the faintest G with a radial velocity": survey.velocity_max_g == Survey().velocity_max_g,
        "the passbands of the "
        + ("extinction" if config.population.isochrone_file else "isochrone and extinction"): True,
        "the parallax zero point": survey.parallax_zero_point == "lindegren2021" and is_dr3,
        "the quality cuts and the share of members that pass them": True,
        "the epoch and astrometry of the catalogued clusters": True,
    }
    text = f"These models are still DR3's, although the rows are taken to be of {name}: "
    text += "; ".join(model for model, is_still_dr3 in models.items() if is_still_dr3) + "."
    if not models["the parallax zero point"]:
        text += " No parallax zero point is allowed for."
    return [Notice("dr3_models", f"{text} The mass loss is wrong by as much as the completeness of {name} differs.")]
