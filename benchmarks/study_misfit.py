"""Find the misfit at which a wrong Galaxy moves the age or the rate by more than its error. It sets `[trust]`.

Mocks are made in Galaxies and with clusters that are off by graded amounts, and fitted with the stream file's own.
The inverse map would take too long for so many, so the model's stars are followed back to where they left the cluster,
and released in the same way, at the same radial phase, from the changed cluster in the changed Galaxy.

Usage: python benchmarks/study_misfit.py [ROWS.csv]
"""

import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from scipy.optimize import isotonic_regression
from scipy.signal import argrelmin

from streamdask import Stream
from streamdask.dynamics.frames import SKY_COLUMNS, direction
from streamdask.dynamics.galaxy_family import PARAMETERS, GalaxyFamily
from streamdask.measurement.checks import check_misfits
from streamdask.measurement.fixed_galaxy import check_agreement
from streamdask.measurement.grid import contents_of
from streamdask.measurement.selected_stars import fitted_stars
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.summary import summarise_agreement
from streamdask.selection.star_cuts import StarCuts
from streamdask.stream import parts_of
from streamdask.studies.validation.injections import posteriors

# Ages at which the window shows the stream's end, and rates that give as many stars as real lists have.
CASES = {"m68-paper": (1800.0, 3.0), "pal5": (2000.0, 7.0)}
CHANGES = {
    "halo_mass": (0.025, 0.05, 0.1, 0.2),
    "halo_flattening": (0.025, 0.05, 0.1),
    "disc_mass": (0.05, 0.15),
    "cluster_distance": (0.01, 0.025, 0.06),
    "cluster_pmra": (0.03, 0.1),
    "cluster_pmdec": (0.03, 0.1),
    "cluster_mass": (0.25, 0.5, 1.0, 2.0),
}
STARS, REPEATS, RICHER, STEP = 12_000, 4, 8, 0.5
MOTIONS = ["proper_motion_along", "proper_motion_across", "parallax", "radial_velocity"]


class Transplant:
    """One mock stream, which can be made again in any Galaxy."""

    def __init__(self, stream, age):
        self.parts, self.age = parts_of(stream), age
        galaxy, config = self.parts.orbiting.galaxy, stream.config
        self.family = GalaxyFamily(galaxy.mass_model, galaxy.field, config.sun, config.cluster)
        self.home = home = self.family.at(np.zeros(len(PARAMETERS)))
        stars = stream.simulate(1.25 * age, rate=STARS / (2 * age)).isel(realisation=0).compute(scheduler="sync")
        self.ages = stars.stripping_age.values.astype(float)
        today = home.observer.from_sky(np.array([stars[name].values for name in SKY_COLUMNS], float))
        cluster, axes = cluster_at(home, self.ages)
        offsets = home.field.advance(today, 0.0, -self.ages, STEP) - cluster
        self.offsets = np.einsum("sij,skj->ski", axes, offsets.reshape(-1, 2, 3))

    def sky(self, offsets):
        scene = self.family.at(offsets)
        ours, theirs = pericentres(self.home), pericentres(scene)
        ages = np.interp(self.ages, [0, *ours[:12]], [0, *theirs[:12]])
        kept = ages < self.age
        cluster, axes = cluster_at(scene, ages[kept])
        moved = np.einsum("sij,ski->skj", axes, self.offsets[kept]).reshape(-1, 6)
        starts = cluster + moved * np.cbrt(scene.mass / self.home.mass)
        return scene.observer.to_sky(scene.field.advance(starts, -ages[kept], 0.0, STEP))

    def observed(self, sky, rate, seed):
        rng = np.random.default_rng(seed)
        sky = sky[:, rng.integers(sky.shape[1], size=round(2 * self.age * rate))]
        stars = self.parts.gaia.observe(sky, direction(sky[0], sky[1]), rng)
        return pd.DataFrame(stars | {"ra": sky[0], "dec": sky[1]})[stars["detected"]].drop(columns=["mass", "detected"])


def cluster_at(scene, ages):
    """Return the cluster's past points, and its radial, forward and normal axes there."""
    whole = np.floor(ages).astype(int)
    path = scene.field.trace(scene.point, -np.arange(whole.max() + 1.0))[0]
    points = scene.field.advance(path[whole], -whole, -ages, STEP)
    normal = np.cross(points[:, :3], points[:, 3:])
    axes = np.stack([points[:, :3], np.cross(normal, points[:, :3]), normal], axis=1)
    return points, axes / np.linalg.norm(axes, axis=2, keepdims=True)


def pericentres(scene):
    lookback = np.arange(9000.0)
    return lookback[argrelmin(np.linalg.norm(scene.field.trace(scene.point, -lookback)[0, :, :3], axis=1))]


def select(grid, stars):
    return GivenStars.for_fit(stars, None, None, grid.selector.kind, "").select(grid.config, grid.selector)


def examine(grid, stars):
    """Return one mock's misfits, and whether they withdraw its result."""
    selection = select(grid, stars)
    if len(fitted_stars(selection)["ra"]) < 15:  # Such a result is withdrawn for that reason.
        return {}
    cuts = StarCuts(grid.selector, None, True)
    summary = summarise_agreement(check_agreement(grid, selection.columns, cuts, np.random.default_rng(0)))
    width, misfit = summary["width"], summary["misfit"]
    row = {name: each["in_widths"] for name, each in misfit.items() if each}
    row |= {f"p_{name}": each["p_value"] for name, each in misfit.items() if each}
    row |= {"stars": len(selection.columns["ra"]), "width": width["stars_deg"] / width["model_deg"]}
    return row | {"p_narrow": width["narrow_p_value"], "withdrawn": any(check_misfits(summary, grid.config))}


def answer(grid, rich_mock):
    """Fit the mean counts of many mocks, which gives the error of one mock without its noise."""
    counts = grid.bins.count(fitted_stars(select(grid, rich_mock))["angle"]) / RICHER
    (joint,) = posteriors(grid.densities, grid.bins, counts[None], grid.config.prior)
    row = {}
    for name, posterior in (("age", joint.age), ("rate", joint.log_rate)):
        lower, row[name], upper = (float(posterior.quantile(share)) for share in (0.16, 0.5, 0.84))
        row[f"{name}_error"] = (upper - lower) / 2
    return row


def wrong_galaxies(name):
    stream, (age, rate) = Stream.load(name), CASES[name]
    grid, mock = contents_of(stream.grid(realisations=40)), Transplant(stream, age)
    changes = [(key, sign * size) for key, sizes in CHANGES.items() for size in sizes for sign in (-1, 1)]
    for key, change in [("none", 0.0), *changes]:
        sky = mock.sky(change * (np.array(PARAMETERS) == key))
        label = {"stream": name, "changed": key, "by": change} | answer(grid, mock.observed(sky, RICHER * rate, 0))
        yield from (label | examine(grid, mock.observed(sky, rate, seed)) for seed in range(REPEATS))


def true_galaxy(name):
    """Young and old, poor and rich mocks of the model itself, alone and with half as many field stars again."""
    stream, rate = Stream.load(name), CASES[name][1]
    field = stream.mock_catalogue(1, rate=1, field_stars=300_000).query("not is_stream")
    offsets = stream.locate(SkyCoord(field.ra.to_numpy(), field.dec.to_numpy(), unit="deg")).track_offset
    # Few field stars pass the full selection, so stars like the stream's are scattered around it to stand for them.
    alike = scattered(stream.mock_catalogue(12_000, rate=3 * rate))
    for kind, foreground in (("members", field[offsets.abs().to_numpy() < 5]), ("full", alike)):
        grid = contents_of(stream.grid(realisations=40, selection=kind))
        strays = select(grid, foreground).stars
        cases = itertools.product((1000, 2000, 4000, 8000), (0.4, 1, 3), (False, False, True, True))
        for seed, (age, richness, is_dirty) in enumerate(cases):
            stars = select(grid, stream.mock_catalogue(age, rate=rate * richness, seed=seed)).stars
            if is_dirty:
                stars = pd.concat([stars, strays.sample(min(len(stars) // 2, len(strays)), random_state=seed)])
            label = {"stream": name, "changed": f"true, {kind}" + ", with foreground" * is_dirty, "by": age}
            yield label | (examine(grid, stars.drop(columns="component")) if len(stars) else {})


def scattered(stars):
    rng = np.random.default_rng(0)
    east, north = rng.uniform(-5, 5, (2, len(stars)))
    pmra, pmdec = rng.normal([stars.pmra, stars.pmdec], 0.7)
    ra = stars.ra + east / np.cos(np.radians(stars.dec))
    return stars.assign(ra=ra, dec=stars.dec + north, pmra=pmra, pmdec=pmdec)


def crossing(misfits, shifts):
    """Return the misfit past which most changes move the answer by more than its error."""
    order = np.argsort(misfits.to_numpy())
    share = isotonic_regression((shifts.to_numpy()[order] > 1).astype(float)).x
    return misfits.to_numpy()[order][np.argmax(share > 0.5)] if share.max() > 0.5 else np.nan


def report(rows):
    rows = rows.dropna(subset="withdrawn").astype({"withdrawn": float})
    rows["motion"] = rows[MOTIONS].max(axis=1)
    is_true = rows.changed.str.startswith("true")
    groups = rows[~is_true].groupby(["stream", "changed", "by"])
    cases = groups.median().assign(withdrawn=groups.withdrawn.mean())
    truth = cases.xs(("none", 0.0), level=("changed", "by"))
    for each in ("age", "rate"):
        cases[f"{each}_shift"] = cases[each].sub(truth[each], level="stream") / cases[f"{each}_error"]
    cases["shift"] = cases[["age_shift", "rate_shift"]].abs().max(axis=1)
    shown = ["stars", "position", *MOTIONS, "width", "age", "age_shift", "rate_shift", "withdrawn"]
    print(cases[shown].round(2).rename(columns=lambda name: name.removeprefix("proper_motion_")).to_string())
    cases = cases.dropna(subset="shift").reset_index()
    for name, some in [*cases.groupby("stream"), ("both", cases)]:
        is_mass = some.changed == "cluster_mass"
        orbit, lighter = some[~is_mass], some[is_mass & (some.by < 0)]
        position, motion = (crossing(orbit[key], orbit["shift"]) for key in ("position", "motion"))
        print(f"{name}: the answer moves by its error at {position:.2f} widths in position, {motion:.2f} in motion,")
        print(f"  and at {-crossing(-lighter.width, lighter['shift']):.2f} of the model's width")
    for lower, upper in itertools.pairwise((0, 1, 3, np.inf)):
        for label, kind in (("the orbit", cases.changed != "cluster_mass"), ("mass", cases.changed == "cluster_mass")):
            some = cases.withdrawn[kind & cases["shift"].between(lower, upper, "left")]
            print(f"{len(some)} changes of {label} move it by {lower} to {upper} errors: {some.mean():.0%} withdrawn")
    true = rows[is_true].groupby(["stream", "changed"])
    print("In the true Galaxy, nine in ten misfits are below:")
    misfits = true[["position", *MOTIONS]].quantile(0.9).round(2)
    print(misfits.assign(mocks=true.size(), withdrawn=true.withdrawn.sum()).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame([row for name in CASES for study in (wrong_galaxies, true_galaxy) for row in study(name)])
    if len(sys.argv) > 1:
        table.to_csv(sys.argv[1], index=False)
    report(table)
    print(f"{time.process_time():.0f} s of CPU")
