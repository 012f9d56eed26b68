"""The marginal result's Galaxy, error budget and checks, as rows of text."""

from collections.abc import Mapping
from typing import Any

Summary = Mapping[str, Any]
Rows = list[tuple[str, ...]]

GALAXY_LABELS = {
    "halo_mass_factor": "halo mass within 20 kpc (factor)",
    "halo_density_msun_kpc3": "halo density (10⁶ M☉/kpc³)",
    "halo_scale_radius_kpc": "halo scale radius (kpc)",
    "halo_flattening": "halo flattening",
    "disc_mass_factor": "disc mass (factor)",
    "circular_speed_at_sun_km_s": "circular speed at the Sun (km/s)",
    "circular_speed_at_20_kpc_km_s": "circular speed at 20 kpc (km/s)",
    "sun_radius_kpc": "Sun's radius (kpc)",
    "sun_u_km_s": "Sun's U (km/s)",
    "sun_v_km_s": "Sun's V (km/s)",
    "sun_w_km_s": "Sun's W (km/s)",
    "cluster_distance_kpc": "cluster's distance (kpc)",
    "cluster_pmra_mas_yr": "cluster's μα* (mas/yr)",
    "cluster_pmdec_mas_yr": "cluster's μδ (mas/yr)",
    "cluster_radial_velocity_km_s": "cluster's radial velocity (km/s)",
    "cluster_mass_msun": "cluster's mass (10³ M☉)",
}
_SCALES = {"halo_density_msun_kpc3": 1e-6, "cluster_mass_msun": 1e-3}
# The terminal shows only these, which a stream measures best.
MAIN_PARAMETERS = ("halo_mass_factor", "halo_flattening", "circular_speed_at_20_kpc_km_s", "cluster_distance_kpc")
_OF_LISTS = ("radial velocities", "envelope", "completeness", "foreground")
_CAUSES = {
    "counts": "the counts, and their clumps",
    "galaxy": "the Galaxy and the Sun",
    "cluster": "the cluster",
    "stripping_model": "the stripping model",
    "mass_function": "the mass function",
    "list": "the member list's completeness and purity",
    "total": "all, in quadrature",
}


def with_error(value: float, error: float) -> str:
    """Write a value and its error, both rounded to the error's second digit."""
    if error <= 1e-9 * abs(value):
        return f"{value:.4g}, fixed"
    digits = max(0, 1 - int(f"{error:e}".split("e")[1]))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def galaxy_table(summary: Summary, names: tuple[str, ...] | None = None) -> Rows:
    rows: Rows = [("the Galaxy and the cluster", "fitted", "prior")]
    for name, each in summary["galaxy"].items():
        if names is None or name in names:
            value, error, prior, width = (
                _SCALES.get(name, 1.0) * each[key] for key in ("value", "error", "prior", "prior_error")
            )
            rows.append((GALAXY_LABELS[name], with_error(value, error), with_error(prior, width)))
    return rows


def budget_table(summary: Summary) -> Rows:
    """A lower limit has no error, so its column is left out."""
    columns = {name.replace("_", " "): parts for name, parts in summary["error_budget"].items() if parts}
    rows = [(cause_name(summary, cause), *(f"{parts[cause]:.0%}" for parts in columns.values())) for cause in _CAUSES]
    return [("1σ error from", *columns), *rows]


def cause_name(summary: Summary, cause: str) -> str:
    """From a catalogue there is no member list, and the subtraction of the field takes its place."""
    return "the field's subtraction" if cause == "list" and summary["detection"] else _CAUSES[cause]


def detection_facts(summary: Summary) -> list[tuple[str, str]]:
    found = summary["detection"]
    decoys, masks = found["decoy_statistics"], found["masks"]
    return [
        (
            "significance",
            f"{found['sigma']:.1f}σ, allowing for the search; a detection needs {found['threshold_sigma']:g}σ",
        ),
        (
            "gain in ln L",
            f"{found['statistic']:.1f}; {len(decoys)} decoys reach {min(decoys):.1f} to {max(decoys):.1f}",
        ),
        ("candidates", f"{found['candidates']:,} within {found['half_width_deg']:.1f}° of the prior's mean ridge"),
        ("members among them", f"{found['members']:.0f}"),
        ("wider excess, fitted as field", f"{found['wider_excess']:.0%} of the stream's stars, in the median bin"),
        ("passing the quality cuts", f"{found['quality_share']:.0%} of the members"),
        ("masked", "; ".join(dict.fromkeys(each["name"] for each in masks)) or "nothing"),
    ]


def marginal_checks(summary: Summary) -> list[tuple[str, str]]:
    block, fit = summary["marginal"], summary["galaxy_fit"]
    draws, completeness, stars = block["draws"], block["completeness"], fit["stars"]
    share = " to ".join(dict.fromkeys(f"{completeness[end]:.0%}" for end in ("lower", "upper")))
    noise = "not measured" if draws["noise"] is None else f"{draws['noise']:.3f} in total variation"
    left = [
        f"{each['size']:.2f}°" if name == "position" else f"{each['size']:.1f} km/s"
        for name in ("position", "radial_velocity")
        if (each := fit["misfit"][name])
    ]
    velocities, colour, near = fit["radial_velocities"], fit["colour"], fit["stars_near_track"]
    masses = block["mass_function"]
    of_all = f" of {near:,}" * (near > stars["position"])

    def size(name: str) -> str:
        return (
            f"{fit[f'{name}_width_pc']:.0f} pc and {fit[f'{name}_dispersion_km_s']:.1f} km/s, which is "
            f"{fit[f'{name}_width']:.1f} and {fit[f'{name}_velocity_width']:.1f} times the model's"
        )

    facts = [
        (
            "stars that the Galaxy was fitted to",
            f"{stars['position']:,}{of_all}, of which {stars['proper_motion']:,} have proper motions "
            f"and {stars['radial_velocity']:,} radial velocities",
        ),
        *(
            [("radial velocities", f"{velocities['rejected']} of {velocities['given']} rejected")]
            * bool(velocities["rejected"])
        ),
        ("fit of the Galaxy", f"{'converged' if fit['converged'] else 'not converged'} after round {fit['rounds']}"),
        ("misfit left in the best Galaxy", " and ".join(left) or "not measured"),
        ("the model's own error", f"{fit['model_error']:.1%} of the distance along the stream"),
        ("core", size("core")),
        ("envelope", f"{fit['envelope_share']:.0%} of all the stars; {size('envelope')}"),
        (
            "colours",
            "{shift_mag:+.3f} ± {scatter_mag:.3f} mag from the isochrone".format(**colour) if colour else "none",
        ),
        (
            "completeness",
            f"{share}, {'as stated' if completeness['stated'] else 'from the prior, since none was stated'}",
        ),
        ("foreground", f"{block['foreground_share']:.0%} of the stars"),
        (
            "lost stars' mass function",
            "slope {value:.2f} ({lower:.2f} to {upper:.2f})".format(**masses["slope"])
            + "; the prior has {lower:.2f} to {upper:.2f}".format(**masses["prior_slope"]),
        ),
        (
            "mass for each star of N_T",
            "{value:.2f} M☉ ({lower:.2f} to {upper:.2f}), with white dwarfs".format(**masses["msun_per_star"]),
        ),
        ("the cluster's past mass", "falls as the stream grows" if block["mass_falls"] else "that of the stream file"),
        ("clumps and gaps", f"{block['clumping']:.0%} beyond Poisson's scatter"),
        ("draws", f"{draws['count']:,}; effective sample size {draws['effective']:.0f}; noise {noise}"),
    ]
    return [each for each in facts if not summary["detection"] or each[0] not in _OF_LISTS]
