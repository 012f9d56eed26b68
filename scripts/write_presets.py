"""Write the presets of Pal 5, NGC 3201, M5 and M2, as `streamdask init --reference m68` derives them.

python scripts/write_presets.py DATA, where DATA holds the folders clusters/ and members/.
"""

import re
import sys
from dataclasses import replace
from pathlib import Path

from streamdask.prediction import predict

FOLDER = Path(__file__).parent.parent / "streamdask" / "config" / "presets"
NAMES = {"pal5": "Pal 5", "ngc3201": "NGC 3201", "m5": "M5", "m2": "M2"}
CLUSTERS, METALLICITIES = "clusters/baumgardt_orbits_structure.ecsv", "clusters/lvdb_gc_harris.csv"
CITATIONS = {
    "cluster": "From Baumgardt et al.'s catalogue of globular clusters' orbits and structure.",
    "sun": "Palau et al. 2025, MNRAS 539, 2718.",
    "potential": "Palau et al. 2025, MNRAS 539, 2718.",
    "population": "The metallicity is from the Local Volume Database (Pace). The masses end just above the isochrone.",
    "galaxy_prior": "The cluster's errors are from Baumgardt et al.'s catalogue.",
    "window": "The extent of the member list of Bonaca & Price-Whelan 2025, without the cluster's body and the disc.",
}
HEADER = """{name}, with a predicted model. Written by scripts/write_presets.py.
A section with no source above it holds the package's defaults.
"""


def without_shared_priors(text: str) -> str:
    """Leave the Galaxy's priors and the limits of trust to the package's defaults, as M68's preset does."""
    text = re.sub(r"\[(trust|membership|field)\]\n(.+\n)*\n", "", text)
    text = re.sub(r"(?<=chance_of_no_foreground = 0.5\n)(.+\n)*", "", text)
    return re.sub(r"(?<=\[galaxy_prior\]\n)(.+\n)*", lambda rows: "".join(re.findall(r"cluster_.+\n", rows[0])), text)


def preset_text(preset: str, data: Path) -> str:
    file = predict(
        NAMES[preset],
        clusters=data / CLUSTERS,
        metallicities=data / METALLICITIES,
        members=data / "members" / f"{preset}.fits",
        # The presets keep the scaled models and the windows with which they were released.
        reference="m68",
        overrides={"name": NAMES[preset], "window.excluded": []},
    ).file
    text = replace(file, sources=file.sources | CITATIONS).text(HEADER.format(name=NAMES[preset]))
    return without_shared_priors(text)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for each in NAMES:
        (FOLDER / f"{each}.toml").write_text(preset_text(each, Path(sys.argv[1])), encoding="utf-8")
