"""Write the package's table of globular clusters.

python scripts/write_known_clusters.py FOLDER, which holds baumgardt_orbits_structure.ecsv and lvdb_gc_harris.csv.
"""

import csv
import math
import re
import sys
from pathlib import Path

import numpy as np
from astropy.table import Table

from streamdask.dynamics.frames import direction, separation_deg
from streamdask.survey.known_clusters import FIGURES, SAME_PLACE_DEG, galpy_clusters

FILE = Path(__file__).parent.parent / "streamdask" / "survey" / "known_clusters.csv"
HEADER = """\
# Published figures of the Milky Way's globular clusters. Written by scripts/write_known_clusters.py.
# Masses, radii, relaxation and dissolution times, initial masses and mass functions: Baumgardt et al.'s catalogue of
#   globular clusters (Baumgardt & Hilker 2018, MNRAS 478, 1520; Baumgardt et al. 2019, MNRAS 482, 5138;
#   Baumgardt et al. 2023, MNRAS 521, 3991).
# Metallicities and ages: the Local Volume Database (Pace, arXiv 2411.07424; CC0), which cites each. Most metallicities
#   are from Harris 1996, AJ 112, 1487, and most ages from Kruijssen et al. 2019, MNRAS 486, 3180.
# Places and motions are read from galpy under galpy_name. Those of the clusters that galpy lacks are given here, from
#   Baumgardt et al.'s catalogue, with Gaia's systematic 0.025 mas/yr in the errors of the proper motions.
"""
SYSTEMATIC_MAS_YR = 0.025
NOT_MEASURED = 99.9  # the catalogue's mass range for a slope that it only estimates
FULL_NAMES = {"Ter": "Terzan", "Djor": "Djorg"}


def nearest(ra: float, dec: float, places: dict) -> str | int | None:
    """The key of the place that is the same as (ra, dec). Names differ between catalogues, and places do not."""
    distances = separation_deg(direction(*np.transpose(list(places.values()))), direction(np.array(ra), np.array(dec)))
    return list(places)[np.argmin(distances)] if distances.min() < SAME_PLACE_DEG else None


def structure(row) -> dict[str, float]:
    figures = {
        "mass_msun": row["Mass"],
        "half_mass_radius_pc": row["rh,m"],
        "relaxation_time_myr": float(f"{10 ** (row['lg(Trh)'] - 6):.4g}"),
        "mass_function_slope": row["MF"],
        "mass_function_slope_error": row["Delta_MF"],
        "dissolution_time_myr": 1e3 * row["T_Diss"],
        "initial_mass_msun": float(f"{10 ** row['lg(Mini)']:.4g}"),
    }
    if row["DM"] > 0:
        figures["mass_error_msun"] = row["DM"]
    if row["M_Low"] != NOT_MEASURED:
        figures |= {"slope_lowest_mass_msun": row["M_Low"], "slope_highest_mass_msun": row["M_High"]}
    return figures


def phase_space(row) -> dict[str, float]:
    return {
        "ra_deg": row["RA"],
        "dec_deg": row["DEC"],
        "distance_kpc": row["Rsun"],
        "pmra_mas_yr": row["mualpha"],
        "pmdec_mas_yr": row["mu_delta"],
        "radial_velocity_km_s": row["<RV>"],
        "distance_error_kpc": row["Rsun_err"],
        "pmra_error_mas_yr": round(math.hypot(row["mualpha_err"], SYSTEMATIC_MAS_YR), 3),
        "pmdec_error_mas_yr": round(math.hypot(row["mu_delta_err"], SYSTEMATIC_MAS_YR), 3),
        "radial_velocity_error_km_s": row["ERV"],
    }


def table_text(folder: Path) -> str:
    shipped = {name: (each["ra"], each["dec"]) for name, each in galpy_clusters().items()}
    with (folder / "lvdb_gc_harris.csv").open(encoding="utf-8") as file:
        populations = list(csv.DictReader(file))
    population_places = {index: (float(each["ra"]), float(each["dec"])) for index, each in enumerate(populations)}

    def population(ra: float, dec: float) -> dict[str, float]:
        index = nearest(ra, dec, population_places)
        cells = {} if index is None else populations[index]
        columns = {"metallicity": "metallicity", "age_gyr": "age"}
        return {key: float(cells[column]) for key, column in columns.items() if cells.get(column)}

    rows = {}
    for row in Table.read(folder / "baumgardt_orbits_structure.ecsv"):
        name = " ".join(FULL_NAMES.get(word, word) for word in row["Cluster"].split("_"))
        theirs = nearest(row["RA"], row["DEC"], shipped)
        figures = structure(row) | population(row["RA"], row["DEC"]) | ({} if theirs else phase_space(row))
        rows[theirs or name] = name, theirs or "", figures
    for theirs in shipped.keys() - rows.keys():
        rows[theirs] = re.sub(r"(?<=[A-Za-z])(?=\d)", " ", theirs), theirs, population(*shipped[theirs])

    lines = [["name", "galpy_name", *FIGURES]]
    for _, (name, theirs, figures) in sorted(rows.items()):
        lines.append([name, theirs, *(f"{figures[key]:.9g}" if key in figures else "" for key in FIGURES)])
    return HEADER + "".join(",".join(line) + "\n" for line in lines)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    FILE.write_text(table_text(Path(sys.argv[1])), encoding="utf-8")
