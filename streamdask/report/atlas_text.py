"""A census in plain words, for the terminal and the atlas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from streamdask.report.atlas_data import Rows
from streamdask.report.text import Facts, Summary, aligned

# The name and the decimals of each quantity of the Galaxy that is shown.
QUANTITIES = {
    "circular_speed_at_sun_km_s": ("circular speed at the Sun (km/s)", 1),
    "circular_speed_at_20_kpc_km_s": ("circular speed at 20 kpc (km/s)", 1),
    "halo_flattening": ("flattening of the halo's density", 2),
    "halo_mass_factor": ("halo's mass within 20 kpc, relative to the start", 2),
    "halo_scale_radius_kpc": ("halo's scale radius (kpc)", 1),
    "disc_mass_factor": ("disc's mass, relative to the start", 2),
    "sun_radius_kpc": ("Sun's distance from the centre (kpc)", 3),
    **{f"sun_{axis}_km_s": (f"Sun's peculiar {axis.upper()} (km/s)", 1) for axis in "uvw"},
}


# The warnings that put the mass loss itself in doubt. The table names them beside its verdict.
_WARNINGS_ABOUT_THE_RATE = {
    *("rate_at_prior_edge", "noisy_draws", "too_hot", "too_wide", "too_narrow", "large_mass_loss"),
    *("exceeds_birth_mass", "far_above_nbody", "envelope_not_counted", "download_too_narrow"),
    *("already_dereddened", "shallow_list", "default_metallicity", "young_cluster"),
}
_VERDICTS = {"reliable": "passed", "limit": "not detected"}
_MOST_NAMED = 6


class Cell(NamedTuple):
    """A cell's text, and the number that it sorts by."""

    text: str
    order: float | None = None


def census_headline(summary: Summary) -> str:
    counts, galaxy = summary["clusters"], summary["galaxy"]
    words = f"The mass loss passes the checks for {counts['reliable']} of {_several(sum(counts.values()), 'cluster')}."
    if threshold := summary.get("threshold_sigma"):
        words += f" A detection needs {threshold:g}σ, which allows for the number of clusters searched."
    if counts.get("limit"):
        words += (
            f" With no stream detected, there are upper limits for {_several(counts['limit'], 'cluster')}, which hold "
            f"for streams older than {summary['youngest_for_limit_myr'] / 1000:g} Gyr."
        )
    if not galaxy:
        return f"{words} No stream could be fitted, so the Galaxy is not measured."
    if not galaxy["streams_used"]:
        return f"{words} No stream's fit of the Galaxy passed its checks, so the Galaxy is not measured."
    speed = galaxy["parameters"]["circular_speed_at_20_kpc_km_s"]
    return (
        f"{words} The Galaxy, fitted to {_several(len(galaxy['streams_used']), 'stream')}, has a circular speed of "
        f"{speed['value']:.0f} ± {speed['error']:.0f} km/s at 20 kpc."
    )


def relation_in_words(relation: Summary | None) -> str:
    if relation is None:
        return "Too few clusters pass the checks for a relation to be fitted."
    limits = f" and {_several(relation['limits'], 'upper limit')}" if relation.get("limits") else ""
    level, mass, tide = (relation[key] for key in ("log10_mass_loss", "mass_power", "frequency_power"))
    return (
        f"Over {relation['clusters']} clusters{limits}, the mass loss is {_short(10 ** level['value'])} M☉/Myr "
        f"(± {level['error']:.2f} dex) at a mass of {relation['pivot_mass_msun']:,.0f} M☉ and a tidal frequency of "
        f"{relation['pivot_frequency_per_gyr']:.0f} per Gyr. It goes as the mass to the power {mass['value']:.2f} ± "
        f"{mass['error']:.2f} and the frequency to the power {tide['value']:.2f} ± {tide['error']:.2f}, with an "
        f"intrinsic scatter of {relation['scatter_dex']:.2f} dex."
    )


def galaxy_rows(galaxy: Summary) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("", "the streams together", "the prior")]
    for name, (label, decimals) in QUANTITIES.items():
        if each := galaxy["parameters"].get(name):
            pairs = (each["value"], each["error"]), (each["prior"], each["prior_error"])
            rows.append((label, *(f"{value:.{decimals}f} ± {error:.{decimals}f}" for value, error in pairs)))
    return rows


def left_out(galaxy: Summary) -> Facts:
    return [(name, ", ".join(each["left_out_for"])) for name, each in galaxy["streams"].items() if each["left_out_for"]]


def warnings_by_code(summary: Summary) -> dict[str, Facts]:
    """Each code's clusters and their texts. Clusters with the same text are named together."""
    grouped: dict[str, dict[str, list[str]]] = {}
    for cluster, warnings in summary["warnings"].items():
        for code, text in warnings.items():
            grouped.setdefault(code, {}).setdefault(text, []).append(cluster)
    return {code: [(", ".join(names), text) for text, names in grouped[code].items()] for code in sorted(grouped)}


def other_folders_in_words(summary: Summary) -> str:
    names = ", ".join(summary["other_folders"])
    return (
        names and f"These folders are from an earlier census, in another Galaxy, and are no part of this one: {names}."
    )


def not_searched_in_words(summary: Summary) -> str:
    count = len(summary.get("not_searched", ()))
    text = f"Not searched: {_several(count, 'cluster')}, behind the disc or outside the rows. census.json names them."
    return text if count else ""


def cells(row: Mapping[str, Any]) -> dict[str, Cell]:
    """A cluster's cells by their headings. A result that failed a check shows no age and no mass loss."""
    is_reliable, nothing = row["status"] == "reliable", Cell("")

    def number(name: str, form: str) -> Cell:
        return nothing if row.get(name) is None else Cell(format(row[name], form), row[name])

    def interval(name: str, scale: float = 1.0) -> Cell:
        value, lower, upper = (_short(scale * row[name + end]) for end in ("", "_lower", "_upper"))
        return Cell(f"{value} ({lower} to {upper})", row[name])

    age, loss = nothing, interval("mass_loss") if is_reliable else nothing
    if row["status"] == "limit":
        loss = Cell(f"< {_short(row['mass_loss_upper_95'])}", row["mass_loss_upper_95"])
    nbody = row.get("nbody_mass_loss")
    if is_reliable:
        limit = Cell(f"> {_short(row['age_lower_95'] / 1e3)}", row["age_lower_95"])
        age = limit if row["age_is_lower_limit"] else interval("age", 1e-3)
    return {
        "stars": number("n_stars", ",d"),
        "age (Gyr)": age,
        "mass loss, both arms (M☉/Myr)": loss,
        "N-body runs expect": Cell(_short(nbody), nbody) if nbody else nothing,
        "significance (σ)": number("sigma", ".1f"),
        "dissolves in (Gyr)": interval("dissolution_time") if is_reliable else nothing,
        "mass (M☉)": number("mass", ",.0f"),
        "tidal frequency (1/Gyr)": number("tidal_frequency", ".0f"),
        "pull (σ)": number("galaxy_pull", ".1f"),
        "engine": Cell(row.get("engine") or ""),
        "checks": Cell(_verdict(row)),
    }


def _verdict(row: Mapping[str, Any]) -> str:
    if row["status"] not in _VERDICTS:
        return (row.get("failed_checks") or "no result").replace(",", ", ")
    codes = [code for code in (row.get("warning_codes") or "").split(",") if code in _WARNINGS_ABOUT_THE_RATE]
    return _VERDICTS[row["status"]] + f", with {', '.join(codes)}" * bool(codes)


def describe_census(rows: Rows, summary: Summary) -> str:
    shown = ["stars", "age (Gyr)", "mass loss, both arms (M☉/Myr)", "N-body runs expect"]
    shown += ["significance (σ)" if summary.get("threshold_sigma") else "engine", "checks"]
    lines = [("cluster", *shown), *((row["cluster"], *(cells(row)[name].text for name in shown)) for row in rows)]
    causes = [f"{row['cluster']}: {row['cause']}" for row in rows if row.get("cause")]
    parts = [census_headline(summary), aligned(lines), "\n".join(causes), _warnings_in_brief(summary)]
    parts += [relation_in_words(summary["relation"]), not_searched_in_words(summary), other_folders_in_words(summary)]
    # Names come from users' files, and a control character would act on the terminal.
    return "".join(each if each.isprintable() or each == "\n" else "?" for each in "\n\n".join(filter(None, parts)))


def _warnings_in_brief(summary: Summary) -> str:
    """One line for each code, with the text of its first cluster. The atlas has the others."""
    lines = []
    for code, texts in warnings_by_code(summary).items():
        names = [name for name, warnings in summary["warnings"].items() if code in warnings]
        whose = ", ".join(names) if len(names) <= _MOST_NAMED else _several(len(names), "cluster")
        lines.append(f"{code} ({whose}): {f'For {names[0]}: ' * (len(texts) > 1)}{texts[0][1]}")
    return "\n".join(["Warnings:", *lines]) if lines else ""


def _short(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def _several(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
