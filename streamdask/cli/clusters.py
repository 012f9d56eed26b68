"""`streamdask clusters`."""

import math
import textwrap


def clusters() -> None:
    """List the known clusters, with the number of their streams' stars that Gaia should see."""
    from streamdask.config.cluster_names import popular_name
    from streamdask.io.stream_file import preset_of
    from streamdask.prediction.expected_stars import MAX_G, STREAM_AGE_MYR, expected_stars
    from streamdask.report.text import aligned
    from streamdask.survey.known_clusters import all_clusters

    known = all_clusters()
    expected = expected_stars(known)
    found = zip(known, expected.stars.tolist(), expected.causes.tolist(), strict=True)
    rows: list[tuple[str, ...]] = [
        ("cluster", "also", "preset", "distance/kpc", "mass/Msun", "loss/(Msun/Myr)", "stars")
    ]
    for cluster, stars, cause in sorted(found, key=lambda row: (math.inf if row[2] else -row[1], row[2], row[0].name)):
        names = cluster.name, popular_name(cluster.name), preset_of(cluster.name) or ""
        figures = map(_two_digits, (cluster.mass_msun, cluster.nbody_mass_loss_msun_per_myr))
        rows.append((*names, f"{cluster.distance_kpc:.1f}", *figures, cause or _two_digits(round(stars))))
    method = (
        "The loss is the mass over the N-body dissolution time of Baumgardt et al.'s catalogue. The stars are those "
        f"with G < {MAX_G:g} that Gaia should see in the default window, if that loss has lasted "
        f"{STREAM_AGE_MYR / 1000:g} Gyr. They have Kroupa's masses, and drift along the cluster's orbit at a rate that "
        "is scaled from M68's. The number is a rough guide. It allows for dust and Gaia's depth, but not for the field "
        "stars, which hide a stream near the bulge."
    )
    print(f"{aligned(rows)}\n\n{textwrap.fill(method, 100)}")


def _two_digits(value: float | None) -> str:
    return "" if value is None else f"{float(f'{value:.2g}'):,.10g}"
