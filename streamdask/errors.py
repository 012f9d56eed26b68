"""What the package raises and warns with."""

import difflib
from collections.abc import Iterable


class StreamdaskError(ValueError):
    """A problem that the user can mend. Its message is one line, with the cause and the remedy."""


class StreamdaskWarning(UserWarning):
    """Something that the user should know before trusting a result."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice nearest to a mistyped word, or lists them all."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."
