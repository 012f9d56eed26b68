"""Checks on the numbers that users pass, made before any work starts."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from streamdask._utils.units import in_unit
from streamdask.config.schema import MAX_AGE_MYR
from streamdask.errors import StreamdaskError, did_you_mean

MAX_REALISATIONS = 1_000_000
MAX_DRAWS = 16_384
MAX_STARS_PER_REALISATION = 10**10
MAX_STARS = 10**11
MAX_FIELD_STARS = 20_000_000


def checked_count(value: Any, name: str, lowest: int, highest: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not lowest <= value <= highest
        or value != int(value)
    ):
        raise StreamdaskError(f"'{name}' is {value}. Give a whole number from {lowest:,} to {highest:,}.")
    return int(value)


def checked_seed(seed: Any) -> int:
    return checked_count(seed, "seed", 0, 2**63 - 1)


def checked_realisations(realisations: Any) -> int:
    return checked_count(realisations, "realisations", 1, MAX_REALISATIONS)


def checked_draws(draws: Any, fixed_galaxy: bool) -> int | None:
    """Return the number of draws, which is 0 for a fixed Galaxy and None for as many as are needed."""
    if fixed_galaxy and draws is not None:
        raise StreamdaskError("A fixed Galaxy has no draws. Give either --fixed-galaxy or --draws, and not both.")
    if fixed_galaxy:
        return 0
    return None if draws is None else checked_count(draws, "draws", 1, MAX_DRAWS)


def checked_age(age: Any) -> float:
    value = _number(age, "Myr", "age")
    if not 0 < value <= MAX_AGE_MYR:
        raise StreamdaskError(f"The age is {value:g} Myr. Give one above 0, and up to {MAX_AGE_MYR:,.0f} Myr.")
    return value


def checked_rate(rate: Any) -> float:
    value = _number(rate, "1 / Myr", "rate")
    if not 0 < value < math.inf:
        raise StreamdaskError(f"The rate is {value:g}. Give a number of stars per Myr per arm above 0.")
    return value


def checked_max_g(max_g: Any) -> float | None:
    if max_g is None or str(max_g).strip().lower() == "none":
        return None
    value = _number(max_g, "mag", "max_g")
    if not 10 <= value <= 25:
        raise StreamdaskError(f"The limit on G is {value:g}. Give a magnitude from 10 to 25, or none.")
    return value


def checked_selection(kind: str) -> str:
    if kind not in ("members", "full"):
        raise StreamdaskError(f"There is no selection '{kind}'. {did_you_mean(str(kind), ('members', 'full'))}")
    return kind


def stars_in_stream(age: float, rate: float, realisations: int = 1) -> int:
    """Return 2·T·N_T, the number of stars in both arms, unless it is too large to simulate."""
    stars = 2 * age * rate
    if not 0.5 < stars <= MAX_STARS_PER_REALISATION or stars * realisations > MAX_STARS:
        raise StreamdaskError(
            f"That is {realisations:,} streams of {stars:.3g} stars. A stream holds 1 to "
            f"{MAX_STARS_PER_REALISATION:.0e} and a run up to {MAX_STARS:.0e}. Change the age, rate or realisations."
        )
    return round(stars)


def _number(value: Any, unit: str, name: str) -> float:
    bare = in_unit(value, unit, name)
    with suppress(TypeError, ValueError):
        if not isinstance(bare, bool | np.bool_):
            return float(bare)
    raise StreamdaskError(f"'{name}' is {value!r}. Give one number, in {unit}.")
