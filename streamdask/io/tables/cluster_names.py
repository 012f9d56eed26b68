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
_OTHER_NAMES = {f"M{messier}": f"NGC {ngc}" for messier, ngc in _MESSIER_TO_NGC.items()} | {
    "47 Tuc": "NGC 104",
    "omega Cen": "NGC 5139",
    "Pal 7": "IC 1276",
    "Pal 9": "NGC 6717",
    "Laevens 1": "Crater",
    "Sagittarius 2": "Sagittarius II",
}
_ABBREVIATIONS = {
    "centauri": "cen",
    "djorg": "djor",
    "djorgovski": "djor",
    "messier": "m",
    "palomar": "pal",
    "ruprecht": "rup",
    "sgr": "sagittarius",
    "terzan": "ter",
    "tonantzintla": "ton",
    "tucanae": "tuc",
}
_CLUSTER_NAME = re.compile(
    r"(ngc|ic|pal|ter|arp|am|djor|e|fsr|hp|ko|koposov|laevens|liller|lynga|rup|segue|ton|whiting) \d+"
    r"|(bh|gran|patchick|uks|vvv cl|2 mass gc) \d+|eso \d+ (sc )?\d+|crater|eridanus|pyxis|sagittarius ii"
)
_MOST_WORDS_IN_A_NAME = 4


def _spelling(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("ω", "omega ").replace("omega", "omega ")
    words = re.findall(r"[^\W\d_]+|\d+", plain)
    return " ".join(str(int(word)) if word.isdecimal() else _ABBREVIATIONS.get(word, word) for word in words)


_SYNONYMS = {_spelling(name): _spelling(usual) for name, usual in _OTHER_NAMES.items()}


def identity(name: str) -> str:
    """The same text for every usual name of one cluster. A name with no letter or digit stands for itself."""
    spelling = _spelling(name) or name
    return _SYNONYMS.get(spelling, spelling)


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
    names |= {_spelling(other): other for other in _OTHER_NAMES if identity(other) in identities}
    nearest = difflib.get_close_matches(_spelling(name), names, n=1)
    return f"Did you mean '{names[nearest[0]]}'?" if nearest else "Check its spelling."
