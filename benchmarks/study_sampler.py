"""Set the Gaussian posterior of the Galaxy beside emcee's samples of `Stream.log_likelihood`, for real member lists.

python benchmarks/study_sampler.py PRESET [STEPS]
"""

import sys

import emcee
import numpy as np
from common import SHARED

from streamdask import Stream
from streamdask.report.text import aligned

WALKERS = 32

name, steps = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 300
likelihood = Stream.load(name).log_likelihood(SHARED / "members" / f"{name}.fits")
np.random.seed(0)  # noqa: NPY002 (emcee copies NumPy's global state.)
starts = np.random.default_rng(0).multivariate_normal(likelihood.best, likelihood.covariance, WALKERS)
sampler = emcee.EnsembleSampler(
    WALKERS, starts.shape[1], lambda each: likelihood(each) + likelihood.log_prior(each), moves=emcee.moves.DEMove()
)
sampler.run_mcmc(starts, steps)
chain, sigmas = sampler.get_chain(discard=steps // 3, flat=True), np.sqrt(np.diag(likelihood.covariance))
length = sampler.get_autocorr_time(discard=steps // 3, tol=0).max()
print(f"Acceptance {sampler.acceptance_fraction.mean():.0%}; at most {len(chain) / length:.0f} independent samples")
shifts, ratios = (chain.mean(axis=0) - likelihood.best) / sigmas, chain.std(axis=0) / sigmas
rows = [
    (each, f"{shift:+.2f}", f"{ratio:.2f}") for each, shift, ratio in zip(likelihood.names, shifts, ratios, strict=True)
]
print(aligned([("parameter", "shift of the mean (σ)", "ratio of the widths"), *rows]))
