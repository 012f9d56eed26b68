"""Results and settings in plain words."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from streamdask.config.schema import Config
from streamdask.report.galaxy_text import (
    MAIN_PARAMETERS,
    budget_table,
    cause_name,
    detection_facts,
    galaxy_table,
    marginal_checks,
    with_error,
)

_RATES = ("stars_per_myr_per_arm", "mass_loss_msun_per_myr_per_arm")
_ROWS = {
    "best": "best age (Myr)",
    "68": "68% interval (Myr)",
    "95": "95% interval (Myr)",
    "allowed": "likelihood limit (Myr)",
    _RATES[0]: "N_T (stars/Myr/arm)",
    f"complete {_RATES[0]}": "  if the list is complete",
    _RATES[1]: "mass loss (M☉/Myr/arm)",
    f"complete {_RATES[1]}": "  if the list is complete",
    "nbody": "  N-body runs expect",
    "bright": "bright stars (/Myr/arm)",
    "lost": "mass lost (M☉)",
    "heaviest": "mass at accretion (M☉)",
    "radius": "radius at accretion (kpc)",
}

Facts = list[tuple[str, str]]
Summary = Mapping[str, Any]

MISFIT_LABELS = {
    "position": "position",
    "proper_motion_along": "proper motion along the stream",
    "proper_motion_across": "proper motion across the stream",
    "parallax": "parallax",
    "radial_velocity": "radial velocity",
}


def headline(summary: Summary) -> str:
    """State the headline result in a sentence or two."""
    subject, block = f"The {'mock ' if summary.get('mock') else ''}stream of {summary['stream']}", summary["headline"]
    if is_undetected(summary):
        found, limit = summary["detection"], block["mass_loss_msun_per_myr_per_arm"]["upper_95"]
        none = f"No stream of {summary['stream']} was detected: the best ridge reaches {found['sigma']:.1f}σ."
        if len(summary["failed_checks"]) > 1:
            return f"{none} These rows give no upper limit. {summary['warnings'][1]}"
        return (
            f"{none} If there is one older than {found['youngest_age_myr'] / 1000:g} Gyr, the cluster loses less than "
            f"{limit:.2g} M☉ per Myr through each arm (at 95%, with a uniform prior).{_expected(summary)}"
        )
    if summary["detection"]:
        subject += f", detected at {summary['detection']['sigma']:.1f}σ,"
    if not summary["reliable"]:
        return f"{subject} gets no confident age or mass loss. {summary['warnings'][0]}"
    age, loss = block["age_myr"], block["mass_loss_msun_per_myr_per_arm"]
    if age["is_lower_limit"]:
        old = f"at least {_gyr(age['lower_95'])} Gyr old ({_meaning_of_limit(age, summary['config']['prior'])})"
    else:
        old = f"{_gyr(age['map'])} Gyr old ({_gyr(age['lower'])} to {_gyr(age['upper'])} at 68%)"
    unit = " M☉ per Myr through each arm"
    rate = _with_interval(loss, unit, " at 68%") if _is_asymmetric(block) else _with_error(loss) + unit
    if "poor_fit" in summary["warning_codes"]:
        rate += f", but the model fits its stars poorly (p = {summary['goodness_of_fit']['p_value']:.2g})"
    core = ["That counts the stream's core; a wide envelope would add to it."] * bool(summary["detection"])
    return " ".join([f"{subject} is {old}, and the cluster loses {rate}.", *core, *_about_priors(summary, block)])


def _expected(summary: Summary) -> str:
    nbody = summary.get("nbody")
    return f" N-body runs expect {nbody[_RATES[1]]:.2g}." if nbody else ""


def is_undetected(summary: Summary) -> bool:
    return bool(summary["detection"]) and not summary["detection"]["detected"]


def _meaning_of_limit(age: Summary, prior: Summary) -> str:
    if age["lower_95"] == age["youngest_allowed"] < age["posterior_5_percent"]:
        return (
            f"a likelihood limit: younger ages are over {1 / prior['limit_likelihood_ratio']:.0f} times less likely "
            f"than the best; the prior puts the 95% limit at {_gyr(age['posterior_5_percent'])}"
        )
    if age["youngest_allowed"] < age["lower_95"]:
        return f"a lower limit at 95% under the age's prior; the likelihood allows {_gyr(age['youngest_allowed'])}"
    return "a lower limit at 95%"


def _about_priors(summary: Summary, block: Summary) -> Iterator[str]:
    for name, cause in block["set_by_prior"].items():
        if cause:
            parts, prior = summary.get("error_budget", {}).get(name), cause_name(summary, cause)
            is_alone = not parts or parts[cause] ** 2 > parts["total"] ** 2 / 2
            subject = f"The prior on {prior} sets" if is_alone else f"Priors, above all that on {prior}, set"
            text = f"{subject} most of the error of the {name.replace('_', ' ')}"
            if (name, cause) == ("mass_loss", "list") and block["completeness"]["lower"] < 1:
                text += f": a complete list would mean {_with_interval(block['if_complete'][_RATES[1]])}"
            yield f"{text}."


def _is_asymmetric(block: Summary) -> bool:
    return "draws" in block or block["completeness"]["lower"] < block["completeness"]["upper"]


def result_table(summary: Summary) -> list[tuple[str, ...]]:
    """Rows of (quantity, marginal, joint, the paper's method), with the truth beside them for a mock."""
    if is_undetected(summary):
        return []
    columns = {"marginal": _column(summary["marginal"], summary)} if "marginal" in summary else {}
    if paper := summary["age_myr"]:
        papers = {"best": f"{paper['map']:.0f}", "68": f"{paper['lower']:.0f} to {paper['upper']:.0f}"}
        papers |= {key: _with_error(summary[key]) for key in _RATES}
        papers |= {"lost": f"{summary['mass_lost_msun']['value']:,.0f}"}
        papers |= {"radius": f"{summary['accretion_radius_kpc']['value']:.1f}"}
        withdrawn = {name: ", withdrawn" * (not summary[name]["reliable"]) for name in ("joint", "paper_method")}
        joint = ("fixed Galaxy" if columns else "joint posterior") + withdrawn["joint"]
        columns |= {joint: _column(summary["joint"], summary), "the paper's method" + withdrawn["paper_method"]: papers}
    if nbody := summary.get("nbody"):
        next(iter(columns.values()))["nbody"] = f"{nbody[_RATES[1]]:.2g}"
    if mock := summary.get("mock"):
        lost = 2 * mock["age_myr"] * mock["mass_loss_msun_per_myr_per_arm"]
        columns["true"] = {"best": f"{mock['age_myr']:.0f}", "lost": f"{lost:,.0f}"}
        columns["true"] |= {key: f"{mock[key]:.3f}" for key in _RATES}
    rows = [(label, *(each.get(key, "") for each in columns.values())) for key, label in _ROWS.items()]
    return [("", *columns), *(row for row in rows if any(row[1:]))]


def _column(block: Summary, summary: Summary) -> dict[str, str]:
    age, lost, radius = block["age_myr"], block["mass_lost_msun"], block["accretion_radius_kpc"]
    is_limit, written = age["is_lower_limit"], _with_interval if _is_asymmetric(block) else _with_error

    def interval(lower: float, upper: float, form: str = ".0f") -> str:
        """A quantity that grows with the age has no upper bound if the age has none."""
        return f"{lower:{form}} " + ("or more" if is_limit else f"to {upper:{form}}")

    # Under a limit even the least of the posterior's mass lost is the prior's, so the two limits give it instead.
    least_lost = 2 * age["lower_95"] * block["mass_loss_msun_per_myr_per_arm"]["lower_95"]
    has_no_best, level = is_limit and "draws" in block, "" if is_limit else " at 68%"
    cells = {
        "best": "none" if has_no_best else f"{age['map']:.0f}" + ", or older" * is_limit,
        "68": interval(age["lower"], age["upper"]),
        "95": interval(age["posterior_5_percent" if has_no_best else "lower_95"], age["upper_95"]),
        "allowed": interval(age["youngest_allowed"], 0) if is_limit else "",
        "lost": interval(least_lost if is_limit else lost["lower"], lost["upper"], ",.0f") + level,
        "radius": "unknown" if is_limit else f"{radius['lower']:.1f} to {radius['upper']:.1f}",
    }
    if "mass_function" in block:
        bright, heaviest = block["bright_stars_per_myr_per_arm"], block["mass_at_accretion_msun"]
        cells["bright"] = f"{_with_interval(bright)} at M_G < {bright['absolute_g']:g}"
        least = heaviest["lower"]
        if is_limit and "mass_history" not in summary["config"]["model"]:
            least = summary["galaxy"]["cluster_mass_msun"]["lower_95"] + least_lost
        cells["heaviest"] = interval(least, heaviest["upper"], ",.0f") + level
    if block["completeness"]["lower"] < 1:
        cells |= {f"complete {key}": _with_interval(block["if_complete"][key]) for key in _RATES}
    return cells | {key: written(block[key]) for key in _RATES}


def checks(summary: Summary) -> Facts:
    width, grid, joint = summary["width"], summary["grid"], summary["joint"]
    if joint is None:
        return []
    peaks = [
        f"{peak['age_myr']:.0f} Myr (height {peak['relative_height']:.2f}, N_T {peak['stars_per_myr_per_arm']:.2f})"
        for peak in joint["peaks"]
    ]
    facts = [
        ("peaks", "; ".join(peaks[:4]) + (f"; and {len(peaks) - 4} more" if len(peaks) > 4 else "")),
        ("goodness of fit", f"p = {summary['goodness_of_fit']['p_value']:.2g}"),
        ("foreground, fitted", f"{joint['foreground_share']:.0%} of the stars"),
    ]
    if control := summary["foreground"]:
        facts.append(
            ("foreground, from control strips", f"{control['expected_stars']:.1f} ± {control['error']:.1f} stars")
        )
    return [
        *facts,
        ("distance from the model's track", f"{summary['track']['miss_deg']:.2f}°"),
        (
            "width",
            f"{width['stars_deg']:.2f}° against the model's {width['model_deg']:.2f}° (p = {width['p_value']:.3f})",
        ),
        *misfit_facts(summary.get("misfit", {})),
        ("grid noise", "not measured" if grid["noise"] is None else f"{grid['noise']:.4f} in total variation"),
        ("model", f"{summary['model']['form']}, with {summary['model']['origin']} parameters"),
    ]


def misfit_facts(misfits: Summary) -> Facts:
    def described(misfit: Summary | None) -> str:
        if misfit is None:
            return "not measured: too few stars have it"
        chance = "p < 0.001" if misfit["p_value"] < 0.001 else f"p = {misfit['p_value']:.2g}"
        return f"{describe_misfit(misfit)}, from {misfit['stars']:,} stars ({chance})"

    return [(f"misfit in {MISFIT_LABELS[name]}", described(misfit)) for name, misfit in misfits.items()]


def describe_misfit(misfit: Summary) -> str:
    unit = "°" if misfit["unit"] == "deg" else f" {misfit['unit']}"
    return f"{misfit['size']:.{1 if misfit['unit'] == 'km/s' else 2}f}{unit}, or {misfit['in_widths']:.1f} widths"


def count_table(counts: Sequence[tuple[str, int]]) -> list[tuple[str, ...]]:
    before = [counts[0][1], *(count for _, count in counts)]
    rows = [
        (label, f"{count:,}", f"{earlier - count:,}") for (label, count), earlier in zip(counts, before, strict=False)
    ]
    return [("step", "stars", "removed"), *rows]


def summary_counts(summary: Summary) -> list[tuple[str, ...]]:
    """Unless control strips measured a list's foreground, the headline does not cut to the main component."""
    has_envelope = summary.get("marginal") and (summary.get("detection") or not summary.get("foreground"))
    marks = {"in the main component": " (fixed Galaxy only)"} if has_envelope else {}
    return count_table([(each["step"] + marks.get(each["step"], ""), each["stars"]) for each in summary["counts"]])


def describe_result(summary: Summary) -> str:
    search = [aligned(detection_facts(summary))] if summary["detection"] else []
    if is_undetected(summary):
        return "\n\n".join([headline(summary), *search, warning_lines(summary["warnings"])])
    table = aligned(result_table(summary))
    if not summary["reliable"]:
        table = f"These numbers are not a measurement, and are shown only to help find the cause:\n{table}"
    details: list[Any] = [checks(summary)]
    if "marginal" in summary:
        details = [budget_table(summary), galaxy_table(summary, MAIN_PARAMETERS), marginal_checks(summary)]
    sections = [headline(summary), table, *search, *map(aligned, details), aligned(summary_counts(summary))]
    return "\n\n".join([*sections, *filter(None, [warning_lines(summary["warnings"])])])


def warning_lines(warnings: Iterable[str]) -> str:
    return "\n".join(f"Warning: {message}" for message in warnings)


def describe_settings(config: Config) -> Facts:
    cluster, model, potential = config.cluster, config.model, config.potential
    parts = [*potential.components, *(["halo"] if potential.halo else [])]
    static = potential.name or " + ".join(parts) or f"a Python object with fingerprint {potential.fingerprint}"
    window = " and ".join(f"{lower:g} to {upper:g}" for lower, upper in config.window.angle_rad)
    return [
        ("position", f"α {cluster.ra_deg:g}°, δ {cluster.dec_deg:g}°, {cluster.distance_kpc:g} kpc"),
        (
            "motion",
            f"μα* {cluster.pmra_mas_yr:g}, μδ {cluster.pmdec_mas_yr:g} mas/yr, {cluster.radial_velocity_km_s:g} km/s",
        ),
        ("mass", f"{cluster.mass_msun:,.0f} M☉ today{', with a history' * bool(model.mass_history)}"),
        (
            "potential",
            " + ".join([static, *(name for name, part in (("bar", potential.bar), ("LMC", potential.lmc)) if part)]),
        ),
        ("model", f"{model.form}, {model.origin}" + (f" ({model.source})" if model.source else "")),
        ("engine", model.engine),
        ("rate", f"{model.stars_per_myr_per_arm:g} stars/Myr/arm"),
        ("window", f"{window} rad" + (", from a member list" if config.window.from_members else "")),
    ]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def _gyr(age_myr: float) -> str:
    return f"{age_myr / 1000:.2f}"


def _with_error(quantity: Mapping[str, float]) -> str:
    return with_error(quantity["value"], quantity["error"])


def _with_interval(quantity: Mapping[str, float], unit: str = "", level: str = "") -> str:
    """Write a value and its 68% interval, rounded to the second digit of the interval's lower side."""
    digits = max(0, 1 - int(f"{quantity['value'] - quantity['lower']:e}".split("e")[1]))
    value, lower, upper = (f"{quantity[key]:.{digits}f}" for key in ("value", "lower", "upper"))
    return f"{value}{unit} ({lower} to {upper}{level})"
