"""Derive the embedded isochrones from a table of old PARSEC ones in Gaia's bands.

Usage: python scripts/fit_isochrones.py parsec_gaia_old_derived.csv > streamdask/survey/isochrones.toml
"""

import sys

import numpy as np
import pandas as pd

METALLICITIES = (-2.19, -1.5, -1.0, -0.5)
# Nodes stand at fixed distances from the turn-off, so that those of two metallicities can be blended.
BELOW_TURN_OFF = (7.0, 5.3, 4.2, 3.2, 2.2, 1.2, 0.5, 0.0, -0.3, -0.5, -0.65, -0.85, -1.2, -2.2, -3.7, -5.2)


def nodes(rows: pd.DataFrame) -> np.ndarray:
    mass, g, colour = rows.Mini.to_numpy(), rows.Gmag.to_numpy(), (rows.G_BPmag - rows.G_RPmag).to_numpy()
    tip = int(np.argmax(np.diff(g) > 1.5))
    brightening = np.maximum.accumulate(-g[: tip + 1])
    levels = np.append(g[np.argmin(colour[:tip])] + np.array(BELOW_TURN_OFF), g[tip])
    ascent = [np.interp(-levels, brightening, values[: tip + 1]) for values in (mass, g, colour)]
    faintest = np.max(g[tip + 1 : tip + 30])
    branch = tip + 1 + np.flatnonzero(g[tip + 1 :] > faintest - 0.6)
    later = [branch[1], branch[len(branch) // 2], branch[-1], np.argmax(mass)]
    return np.hstack([ascent, [mass[later], np.maximum(g[later], g[tip]), np.minimum(colour[later], colour[tip])]])


table = pd.read_csv(sys.argv[1])
table = table[np.isclose(table.logAge, 10.1, atol=0.01) & (table.label < 8)]
print("# Short fits to PARSEC isochrones of log age 10.1 (Bressan et al. 2012, MNRAS 427, 127), in Gaia EDR3 bands.")
print("# Written by scripts/fit_isochrones.py. The last four nodes follow the tip of the giant branch.")
print("log_age = 10.1")
for metallicity in METALLICITIES:
    mass, g, colour = nodes(table[np.isclose(table.MH, metallicity, atol=0.01)])
    print(f"\n[[isochrone]]\nmetallicity = {metallicity}")
    print(f"mass = {mass.round(6).tolist()}\ng = {g.round(2).tolist()}\nbp_rp = {colour.round(3).tolist()}")
