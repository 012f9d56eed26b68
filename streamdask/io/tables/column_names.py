"""Gaia's columns, and the names that VizieR and the journals give them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations, product

from streamdask.errors import Notice, StreamdaskError, did_you_mean

_MEASURED = {"ra": "deg", "dec": "deg", "parallax": "mas", "pmra": "mas/yr", "pmdec": "mas/yr"}
_VIZIER = {"ra": "RA", "dec": "DE", "parallax": "Plx", "pmra": "pmRA", "pmdec": "pmDE"}
_CORRELATIONS = {f"{a}_{b}_corr": f"{_VIZIER[a]}{_VIZIER[b]}cor" for a, b in combinations(_MEASURED, 2)}

CLUSTER = "cluster"
MAGNITUDES = ("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag", "bp_rp")
GAIA_UNITS = {
    "source_id": "",
    **_MEASURED,
    "radial_velocity": "km/s",
    **{f"{name}_error": unit.replace("deg", "mas") for name, unit in _MEASURED.items()},
    "radial_velocity_error": "km/s",
    **dict.fromkeys(_CORRELATIONS, ""),
    **dict.fromkeys(MAGNITUDES, "mag"),
    **dict.fromkeys(["ruwe", "visibility_periods_used", "duplicated_source", "probability"], ""),
}

# In order of preference: VizieR's RA_ICRS is at Gaia's epoch, and its RAJ2000 is not. A name that starts with a dot
# is a part of a SkyCoord column.
_ALIASES: dict[str, Sequence[str]] = {
    **{name: [alias] for name, alias in _CORRELATIONS.items()},
    "source_id": [
        *("dr3_source_id", "gaia_dr3_source_id", "gaia_source_id", "GaiaDR3", "GaiaEDR3", "gaia_dr3_id", "gaia_id"),
        *("Gaia", "Source", "designation", "DR3Name", "EDR3Name"),
    ],
    "ra": ["RA_ICRS", "RAdeg", "RAJ2016", "RAJ2000", "right_ascension", ".ra", "RA2000", "RAB1950", "RA1950"],
    "dec": [
        *("DE_ICRS", "DEC_ICRS", "DEdeg", "DECdeg", "DE", "DEJ2016", "DEJ2000", "DECJ2000", "decl", "declination"),
        *(".dec", "DE2000", "DEC2000", "DEB1950", "DECB1950", "DE1950", "DEC1950"),
    ],
    "parallax": ["Plx"],
    "pmra": ["pm_ra_cosdec", "pmRAcosDE", "pmRA*", ".pm_ra_cosdec", "mu_ra", "mu_ra*", "mu_alpha", "mu_alpha*"],
    "pmdec": ["pmDE", ".pm_dec", "mu_dec", "mu_de", "mu_delta"],
    "radial_velocity": [
        *("RV", "Vr", "VHel", "Vhelio", "HRV", "Vlos", "Vrad", "RVel", "dr2_radial_velocity", "RVDR2"),
        ".radial_velocity",
    ],
    "pmra_pmdec_corr": ["pmRApmDEcor", "pmcorr", "corr"],
    "phot_g_mean_mag": ["Gmag", "gaia_g", "gaia_g_mag", "G"],
    "phot_bp_mean_mag": ["BPmag", "G_BPmag", "BP", "G_BP", "bp_g"],
    "phot_rp_mean_mag": ["RPmag", "G_RPmag", "RP", "G_RP"],
    # A bare B-R is left out: that is usually Johnson's colour.
    "bp_rp": ["(BP-RP)", "G_BP-G_RP", "(B-R)"],
    "visibility_periods_used": ["Nper"],
    "duplicated_source": ["Dup"],
    "probability": [
        *("membership_probability", "membership_prob", "member_probability", "memberprob", "mem_prob", "prob_member"),
        *("p_mem", "p_memb", "p_member", "Pmb", "p_stream", "stream_prob", "prob", "proba"),
    ],
}
_PARTS = {"RAh": ("RAm", "RAs"), "DEd": ("DEm", "DEs", "DE-"), "DECd": ("DECm", "DECs", "DEC-")}
_GALACTIC = {
    "ra": ["GLON", "l", ".l"],
    "dec": ["GLAT", "b", ".b"],
    "pmra": ["pm_l_cosb", "pmGLON", "pml", ".pm_l_cosb"],
    "pmdec": ["pm_b", "pmGLAT", ".pm_b"],
}
# These are read only from a table that has neither column of the pair under a name above.
_LAST_RESORTS = ({"ra": ["RAh"], "dec": ["DEd", "DECd"]}, _GALACTIC)
_PARTNERS = {"ra": "dec", "pmra": "pmdec"}
ERROR_FORMS = ("{}_error", "e_{}", "{}_err", "{}e", "err_{}", "{}_unc", "{}_uncertainty", "sigma_{}")
# What the key of a column that is not recognised looks like, if it may hold a quantity.
_LIKELY = {
    "phot_g_mean_mag": r"\(?(phot|gaia)?g(mean)?(mag|0|dered)",
    "parallax": r"(gaia)?(plx|parallax|varpi|ϖ)",
    **dict.fromkeys(["pmra", "pmdec"], r"(gaia)?(pm(?!e|b|ag|ass)|mu(?!lt|$|0)|[μµ]|propermotion)"),
    "radial_velocity": r"(h?rv|radial?vel|radvel|helio|los|v(h|los|rad|el|r\d?$))",
    "bp_rp": r"\(?(phot|gaia|g)?bp|colou?r",
    "probability": r"prob|p?mem",
}
_LIKE_AN_ERROR = re.compile(r"(?i)err|unc|sig|^e_|_e$")
_UNIT_IN_NAME = re.compile(r"(.+?)\s*[\[(]([^\[\]()]+)[\])]|(?i:(ra|dec?)_(rad|hours?|hms|dms))")
_PART_OF_SKYCOORD = re.compile(r".+\.(ra|dec|l|b|pm_ra_cosdec|pm_dec|pm_l_cosb|pm_b|radial_velocity)")
_NOT_HELIOCENTRIC = re.compile(r"(?i)galactocentric|\b[GL]SR\b|standard of rest")
_MOST_NAMES_SHOWN = 30


def split_unit(name: str) -> tuple[str, str]:
    """Split 'ra (deg)', 'ra [deg]' or 'ra_rad' into a name and a unit."""
    both = _UNIT_IN_NAME.fullmatch(name.strip())
    return (both[1] or both[3], both[2] or both[4]) if both else (name, "")


def name_key(name: str) -> str:
    """A name without its letter case, separators and unit."""
    bare = split_unit(re.sub(r"#\d+$", "", name))[0]
    if part := _PART_OF_SKYCOORD.fullmatch(f"_{bare}"):
        return f".{part[1]}"
    # The final dash of DE-, the sign of a declination, is kept.
    return re.sub(r"^#|[\s_.]+|[-−–](?!$)", "", bare).lower()


def spellings_of(gaia_name: str) -> list[str]:
    return [gaia_name, *_ALIASES.get(gaia_name, ())]


_KNOWN_KEYS = frozenset(name_key(spelling) for name in GAIA_UNITS for spelling in spellings_of(name))
_KNOWN_KEYS |= {name_key(name) for names in _LAST_RESORTS for spellings in names.values() for name in spellings}


def is_known(name: str) -> bool:
    return name_key(name) in _KNOWN_KEYS


def is_galactic(name: str) -> bool:
    return any(name_key(name) == name_key(spelling) for spellings in _GALACTIC.values() for spelling in spellings)


def angle_parts(column: str, names: Sequence[str]) -> list[str]:
    """For RAh or DEd, that column and those of the minutes, the seconds and the sign. For any other, nothing."""
    others = next((parts for first, parts in _PARTS.items() if name_key(first) == name_key(column)), ())
    found = [find_column(part, names) for part in others]
    return [column, *filter(None, found)] if found and all(found[:2]) else []


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(" ".join(name.split())[:40] for name in names[:_MOST_NAMES_SHOWN])
    return shown + (f" and {len(names) - _MOST_NAMES_SHOWN} more" if len(names) > _MOST_NAMES_SHOWN else "")


def find_column(wanted: str, names: Sequence[str]) -> str | None:
    """The column that a user means by a name: that very one, or the only one that differs just in spelling."""
    if wanted in names:
        return wanted
    alike = [name for name in names if name_key(name) == name_key(wanted)]
    return alike[0] if len(alike) == 1 else None


def match_columns(
    names: Sequence[str], descriptions: Mapping[str, str], chosen: Mapping[str, str], label: str
) -> tuple[dict[str, str], list[Notice]]:
    """The table's column for each of Gaia's that it has, and notes on the choices that could have gone otherwise."""
    explicit = _explicit_choices(names, chosen, label)
    by_key: dict[str, list[str]] = {}
    for name in names:
        if name not in explicit.values():
            by_key.setdefault(name_key(name), []).append(name)

    matched: dict[str, str] = {}
    notes = []
    has_galactic_motion = any(name_key(spelling) in by_key for spelling in _GALACTIC["pmra"])
    for gaia_name in GAIA_UNITS:
        if gaia_name in explicit:
            found = [explicit[gaia_name]] if explicit[gaia_name] else []
        elif gaia_name.endswith("_error"):
            found = _present(_error_spellings(gaia_name, matched, by_key), by_key, gaia_name, label)
        else:
            found = _present(spellings_of(gaia_name), by_key, gaia_name, label)
        if gaia_name == "probability" and gaia_name not in explicit and has_galactic_motion:
            found = [name for name in found if not is_galactic(name)]  # pm_b is spelt like VizieR's Pmb.
        if found:
            matched[gaia_name] = found[0]
        if gaia_name == "radial_velocity" and len(found) > 1:
            text = f"Radial velocities are read from '{found[0]}', not from '{found[1]}'. For the other, pass"
            notes.append(Notice("several_velocities", f"{text} --column radial_velocity={found[1]}."))
    for spellings, pair in product(_LAST_RESORTS, _PARTNERS.items()):
        if not (matched.keys() | explicit.keys()) & set(pair):
            both = {name: _present(spellings.get(name, ()), by_key, name, label) for name in pair}
            if all(found and (is_galactic(found[0]) or angle_parts(found[0], names)) for found in both.values()):
                matched |= {name: found[0] for name, found in both.items()}
    guessed = {gaia_name: name for gaia_name, name in matched.items() if gaia_name not in explicit}
    unread = [name for name in names if name not in matched.values()]
    notes += _unread_columns(matched, explicit, unread)
    return matched, notes + list(_ambiguous_columns(guessed, by_key, descriptions))


def likely_columns(gaia_name: str, names: Sequence[str]) -> list[str]:
    """The columns whose names suggest that they hold a quantity, or its error."""
    pattern, is_error = _LIKELY.get(gaia_name.removesuffix("_error")), gaia_name.endswith("_error")
    found = [
        name for name in names if pattern and re.match(f"(e|d|s|err|sig|sigma|delta)??({pattern})", name_key(name))
    ]
    errors = [name for name in found if _LIKE_AN_ERROR.search(name) or not re.match(pattern or "", name_key(name))]
    return [name for name in found if (name in errors) == is_error and not is_galactic(name)]


def _unread_columns(matched: Mapping[str, str], explicit: Collection[str], unread: Sequence[str]) -> Iterator[Notice]:
    """Warn of each quantity that is not read although the table seems to have it."""
    errors = [f"{name}_error" for name in _LIKELY if name in matched and not is_galactic(matched[name])]
    absent = [name for name in [*_LIKELY, *errors] if name in GAIA_UNITS and name not in {*matched, *explicit}]
    if "phot_bp_mean_mag" in matched and "phot_rp_mean_mag" in matched and "bp_rp" in absent:
        absent.remove("bp_rp")
    by_columns: dict[str, list[str]] = {}
    for name in absent:
        if likely := likely_columns(name, [each for each in unread if not is_known(each)]):
            by_columns.setdefault(listed(likely), []).append(name)
    for columns, wanted in by_columns.items():
        flags = " ".join(f"--column {name}=NAME" for name in wanted)
        text = f"No column is known as {' or '.join(wanted)}, but the table has {columns}. To read one, pass {flags}."
        yield Notice("unread_columns", text)


def _ambiguous_columns(
    guessed: Mapping[str, str], keys: Collection[str], descriptions: Mapping[str, str]
) -> Iterator[Notice]:
    """Notices about columns whose names may mean something else in this table."""
    g_band, velocity = guessed.get("phot_g_mean_mag", ""), guessed.get("radial_velocity", "")
    if g_band in ("g", "gmag", "g_mag") and name_key(g_band).replace("g", "r", 1) in keys:
        text = f"'{g_band}' is read as Gaia's G, but may be another survey's g. Check it, or use --column."
        yield Notice("doubtful_g_band", text)
    is_cylindrical = name_key(velocity) == "vr" and ("vphi" in keys or "vt" in keys)
    if is_cylindrical or _NOT_HELIOCENTRIC.search(descriptions.get(velocity, "")):
        text = f"'{velocity}' is read as the heliocentric radial velocity, but may be Galactocentric or in the LSR."
        yield Notice("doubtful_velocity", f"{text} If it is, pass --column radial_velocity=")
    if guessed.get("dec") == "B":
        text = (
            "'B' is read as the Galactic latitude. If it is not, name the positions with --column ra=NAME and dec=NAME."
        )
        yield Notice("doubtful_position", text)


def _explicit_choices(names: Sequence[str], chosen: Mapping[str, str], label: str) -> dict[str, str]:
    explicit = {given.strip().lower(): wanted for given, wanted in chosen.items() if given != CLUSTER}
    for given in explicit.keys() - GAIA_UNITS.keys():
        raise StreamdaskError(
            f"--column takes GAIA_NAME=FILE_NAME, and '{given}' is not a Gaia column that is read. "
            + did_you_mean(given, GAIA_UNITS)
        )
    return {given: chosen_column(given, wanted, names, label) for given, wanted in explicit.items()}


def chosen_column(given: str, wanted: str, names: Sequence[str], label: str) -> str:
    """The column that --column GIVEN=WANTED means. It is empty if WANTED is."""
    found = find_column(wanted.strip(), names) if wanted.strip() else ""
    if found is None:
        raise StreamdaskError(
            f"--column {given}={wanted}: {label} has no column '{wanted}'. Its columns are {listed(names)}."
        )
    return found


def _error_spellings(error_name: str, matched: Mapping[str, str], by_key: Mapping[str, list[str]]) -> list[str]:
    """The names that a value's error may have. `Vr` never gets the error of a `radial_velocity` beside it."""
    quantity = error_name.removesuffix("_error")
    if quantity not in matched:
        return []
    unclaimed = [spelling for spelling in spellings_of(quantity) if name_key(spelling) not in by_key]
    values = [value for value in [split_unit(matched[quantity])[0], *unclaimed] if not name_key(value).startswith(".")]
    return [form.format(value) for value in values for form in ERROR_FORMS]


def _present(spellings: Sequence[str], by_key: Mapping[str, list[str]], gaia_name: str, label: str) -> list[str]:
    found: list[str] = []
    for spelling in spellings:
        alike = by_key.get(name_key(spelling), [])
        if len(alike) > 1 and spelling in alike and f"{spelling}#2" not in alike:
            alike = [spelling]
        if len(alike) > 1 and not found:
            raise StreamdaskError(
                f"Both '{alike[0]}' and '{alike[1]}' of {label} could be {gaia_name}. "
                f"Choose one with --column {gaia_name}=NAME."
            )
        found += [name for name in alike if name not in found]
    return found
