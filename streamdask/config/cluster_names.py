"""The many spellings of a globular cluster's name."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

_MESSIER_TO_NGC = {
    **{2: 7089, 3: 5272, 4: 6121, 5: 5904, 9: 6333, 10: 6254, 12: 6218, 13: 6205, 14: 6402, 15: 7078},
    **{19: 6273, 22: 6656, 28: 6626, 30: 7099, 53: 5024, 54: 6715, 55: 6809, 56: 6779, 62: 6266, 68: 4590},
    **{69: 6637, 70: 6681, 71: 6838, 72: 6981, 75: 6864, 79: 1904, 80: 6093, 92: 6341, 107: 6171},
}
_POPULAR_NAMES = {f"M{messier}": f"NGC {ngc}" for messier, ngc in _MESSIER_TO_NGC.items()} | {
    "47 Tuc": "NGC 104",
    "omega Cen": "NGC 5139",
}
_OTHER_NAMES = _POPULAR_NAMES | {
    "2MS-GC01": "2MASS-GC01",
    "2MS-GC02": "2MASS-GC02",
    "2MASS-GC03": "FSR 1735",
    "AL 3": "BH 261",
    "Arp 1": "Pal 14",
    "Arp-Madore 1": "AM 1",
    "Arp-Madore 4": "AM 4",
    "BH 184": "Lynga 7",
    "BH 229": "HP 1",
    "Djorg 3": "NGC 6540",
    "E 1": "AM 1",
    "ESO 37-1": "E 3",
    "ESO 224-8": "BH 176",
    "ESO 456-38": "Djorg 2",
    "ESO 456-78": "BH 261",
    "HP 2": "Terzan 1",
    "HP 3": "Terzan 2",
    "HP 4": "Terzan 4",
    "HP 5": "Terzan 6",
    "Laevens 1": "Crater",
    "Laevens 5": "Sagittarius II",
    "Pal 7": "IC 1276",
    "Pal 9": "NGC 6717",
    "Pismis 26": "Ton 2",
    "Terzan 11": "Terzan 5",
    "Ton 1": "NGC 6380",
}
_ABBREVIATIONS = {
    "centauri": "cen",
    "djorg": "djor",
    "djorgovski": "djor",
    "lae": "laevens",
    "lyngå": "lynga",
    "messier": "m",
    "muñoz": "munoz",
    "palomar": "pal",
    "ruprecht": "rup",
    "sgr": "sagittarius",
    "terzan": "ter",
    "tonantzintla": "ton",
    "tucanae": "tuc",
    "vvvcl": "vvv cl",
}
_ROMAN_NUMERALS = {
    tens + units: 10 * len(tens) + index
    for tens in ("", "x")
    for index, units in enumerate(("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix"))
}
_CLUSTER_NAME = re.compile(
    r"(ngc|ic|pal|ter|arp|am|djor|e|fsr|hp|ko|koposov|laevens|liller|lynga|rup|segue|ton|whiting) \d+"
    r"|(bh|gran|mercer|munoz|patchick|uks|vvv cl|2 mass gc) \d+|eso \d+ \d+|crater|eridanus|pyxis|sagittarius 2"
)
_MOST_WORDS_IN_A_NAME = 4


def _spelling(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("ω", "omega ").replace("omega", "omega ")
    plain = re.sub(r"^(eso\W*\d+)\W*sc", r"\1 ", plain.replace("_", " "))  # ESO 280-SC06 is also ESO 280-6.
    words = re.findall(r"[^\W\d_]+|\d+", plain)
    words[1:] = [str(_ROMAN_NUMERALS.get(word, word)) for word in words[1:]]  # as in the older papers' Palomar V
    return " ".join(str(int(word)) if word.isdecimal() else _ABBREVIATIONS.get(word, word) for word in words)


_SYNONYMS = {_spelling(name): _spelling(usual) for name, usual in _OTHER_NAMES.items()}


def identity(name: str) -> str:
    """The same text for every usual name of one cluster. A name with no letter or digit stands for itself."""
    spelling = _spelling(name) or name
    return _SYNONYMS.get(spelling, spelling)


def popular_name(name: str) -> str:
    """A cluster's name in Messier's catalogue or as a star, such as 'M13' or '47 Tuc'. Most have none."""
    return next((other for other, usual in _POPULAR_NAMES.items() if identity(usual) == identity(name)), "")


def is_cluster_name(name: str) -> bool:
    """Whether a name has the form of a globular cluster's."""
    return _CLUSTER_NAME.fullmatch(identity(name)) is not None


def cluster_names_in(text: str) -> list[str]:
    """The clusters' names within a longer text, such as 'Pal5_tails' or 'NGC_4590_M68', as the text spells them."""
    words = list(re.finditer(r"[^\W\d_]+|\d+", text))
    names, end = [], 0
    for index, first in enumerate(words):
        if first.start() < end or text[: first.start()][-1:].isalnum():
            continue
        for last in reversed(words[index : index + _MOST_WORDS_IN_A_NAME]):
            if is_cluster_name(name := text[first.start() : last.end()]):
                names.append(name)
                end = last.end()
                break
    return names


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the known name nearest to a mistyped one, if any is near."""
    names = {_spelling(each): each for each in known}
    identities = {identity(each) for each in names}
    names = {_spelling(other): other for other in _OTHER_NAMES if identity(other) in identities} | names
    typed = _spelling(name)
    # Many numbers are equally near, and two digits that have changed places are the likeliest slip.
    swapped = [typed[:at] + typed[at + 1] + typed[at] + typed[at + 2 :] for at in range(len(typed) - 1)]
    nearest = [each for each in swapped if each in names] or difflib.get_close_matches(typed, names, n=1)
    return f"Did you mean '{names[nearest[0]]}'?" if nearest else "Check its spelling."
