"""Ask whether the bar and the LMC make the streams of a finished census agree better.

Each stream is fitted alone again, with the same stars in the same coordinates, so the evidences can be compared.
The fits are kept in perturbers.json in the census's folder, and a second run goes on from them.

    python benchmarks/study_census_perturbers.py FOLDER [bar lmc bar+lmc]
"""

import json
import sys
from pathlib import Path

import numpy as np
from common import show

from streamdask import Stream
from streamdask._utils.progress import quietly
from streamdask.config.values import validate_config
from streamdask.measurement.galaxy_fitting import counting_for, fit_galaxy
from streamdask.measurement.star_selection import GivenStars
from streamdask.stream import parts_of
from streamdask.studies.census.cluster_jobs import MEMBERS_FILE, Outcome, describe_fit
from streamdask.studies.census.common_galaxy import CommonGalaxy

VARIANTS = ("static", "bar", "lmc", "bar+lmc")


def fit_again(folder: Path, variant: str) -> Outcome:
    alone = json.loads((folder / "census-alone.json").read_text())
    if variant == "static":
        return alone
    static = Stream(validate_config(alone["config"]))
    given = GivenStars.for_fit(folder / MEMBERS_FILE, None, None, "members", static.config.name)
    selection = given.select_for_fit(static.config, parts_of(static).selector("members", 20.0))
    added = {f"potential.{name}": True for name in ("bar", "lmc") if name in variant}
    parts = parts_of(static.replace(added | {"model.engine": "orbits"}))
    fit = fit_galaxy(parts, selection, counting_for(parts, selection))
    return describe_fit(fit, parts) | {"config": alone["config"]}


def compare(fits: dict[str, dict[str, Outcome]]) -> None:
    """Only streams whose fits pass their checks in every variant are compared."""
    names = [name for name in fits["static"] if not any(each[name]["doubts"] for each in fits.values())]

    def column(variant: str, key: str) -> np.ndarray:
        return np.array([fits[variant][name]["galaxy_fit"][key] for name in names])

    for variant, each in fits.items():
        galaxy = CommonGalaxy({name: each[name] for name in names})
        gains, pooled = column(variant, "log_evidence") - column("static", "log_evidence"), galaxy.pooled
        print(f"\n{variant}: {sum(not fit['doubts'] for fit in each.values())} of {len(each)} fits pass their checks")
        show(
            f"gain in ln evidence over {len(names)} streams", f"sum {gains.sum():+.1f}, median {np.median(gains):+.2f}"
        )
        show("streams that gain, and lose, more than 3", f"{np.sum(gains > 3)}, {np.sum(gains < -3)}")
        show("largest changes", ", ".join(f"{names[row]} {gains[row]:+.0f}" for row in np.argsort(-abs(gains))[:5]))
        show("median model error", f"{np.median(column(variant, 'model_error')):.3f}")
        show("scatter between streams", "{:.2f} ({:.2f} to {:.2f})".format(pooled.scatter, *pooled.scatter_interval))
        for quantity in ("circular_speed_at_20_kpc_km_s", "halo_flattening"):
            show(quantity, f"{np.median(galaxy.samples[quantity]):.2f} ± {galaxy.samples[quantity].std():.2f}")


def main(root: Path, variants: list[str]) -> None:
    file = root / "perturbers.json"
    fits = json.loads(file.read_text()) if file.exists() else {}
    for folder in sorted(each.parent for each in root.glob("*/census-alone.json")):
        for variant in variants:
            if folder.name not in fits.setdefault(variant, {}):
                with quietly():
                    fits[variant][folder.name] = fit_again(folder, variant)
                file.write_text(json.dumps(fits))
    compare({variant: fits[variant] for variant in variants})


if __name__ == "__main__":
    main(Path(sys.argv[1]), list(dict.fromkeys(["static", *(sys.argv[2:] or VARIANTS)])))
