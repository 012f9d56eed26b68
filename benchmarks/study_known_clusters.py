"""Make every known cluster's stream file, and set the estimate of `streamdask clusters` beside a mock's stars.

python benchmarks/study_known_clusters.py [NAME ...]. The exit status is 1 if any cluster ends in a crash.
"""

import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np

from streamdask import StreamdaskError, StreamdaskWarning
from streamdask._utils.progress import quietly
from streamdask.dynamics.frames import direction
from streamdask.prediction import predict
from streamdask.prediction.expected_stars import MAX_G, STREAM_AGE_MYR, expected_stars
from streamdask.stream import parts_of
from streamdask.survey.known_clusters import all_clusters, cluster_named

MOCK_RATE = 0.2  # stars per Myr per arm, which gives 2,000 stars
FEWEST_TO_COMPARE = 20


def stars_of_mock(stream, mass_loss: float) -> float:
    """The stars that Gaia would see in the window, of a mock stream that loses so many M☉ per Myr."""
    parts, mock = parts_of(stream), stream.simulate(STREAM_AGE_MYR, rate=MOCK_RATE).isel(realisation=0)
    mock = mock[["ra", "dec", "distance"]].compute()
    ra, dec, distance = (mock[name].values for name in ("ra", "dec", "distance"))
    fitted = parts.footprint.is_fitted(parts.footprint.locate({"ra": ra, "dec": dec}))
    seen = parts.gaia.chance_seen(distance, direction(ra, dec), MAX_G)[fitted].sum()
    return float(seen * mass_loss / 2 / parts.gaia.masses.mean / MOCK_RATE)


def main(names: list[str]) -> int:
    warnings.simplefilter("ignore", StreamdaskWarning)
    clusters = [cluster_named(name) for name in names] or all_clusters()
    outcomes, seconds, ratios = Counter(), Counter(), []
    for cluster, estimate in zip(clusters, expected_stars(clusters).stars, strict=True):
        start, spent, details = time.process_time(), None, ""
        try:
            with quietly():
                stream = predict(cluster.name)
                spent, outcome = time.process_time() - start, stream.config.model.engine
                stars = stars_of_mock(stream, cluster.nbody_mass_loss_msun_per_myr)
            details = f"{estimate:6.0f} stars estimated, {stars:6.0f} in a mock"
            if max(estimate, stars) >= FEWEST_TO_COMPARE:
                ratios.append(estimate / max(stars, 1))
        except StreamdaskError as error:
            outcome = str(error).replace(cluster.name, "it").split(". ")[0]
        except Exception:
            outcome, details = "crash", traceback.format_exc()
        spent = spent or time.process_time() - start
        outcomes[outcome] += 1
        seconds[outcome] += spent
        print(f"{cluster.name:<16}{spent:5.1f} s  {outcome:<8}{details}", flush=True)
    print()
    for outcome, count in outcomes.most_common():
        print(f"{count:4} in {seconds[outcome] / count:4.1f} s each: {outcome}")
    if ratios:
        low, median, high = np.nanpercentile(ratios, [16, 50, 84])
        print(f"Estimate over mock, for {len(ratios)} clusters: {median:.2f} ({low:.2f} to {high:.2f} at 68%)")
    return int("crash" in outcomes)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
