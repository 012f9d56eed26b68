"""What the package raises and warns with."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable


class StreamdaskError(ValueError):
    """A problem that you can mend. Its message is one line, with the cause and the remedy.

    Examples
    --------
    >>> from streamdask import Stream, StreamdaskError
    >>> try:
    ...     Stream.load("m86")
    ... except StreamdaskError as error:
    ...     print(error)
    'm86' is neither a known cluster nor a file. Did you mean 'm68'? `streamdask clusters` lists the names.
    """


class OrbitError(StreamdaskError):
    """The model does not apply to the cluster's orbit, which may be unbound, chaotic or too radial.

    Examples
    --------
    >>> from streamdask import OrbitError, Stream
    >>> try:
    ...     Stream.load("m68", {"cluster.radial_velocity_km_s": 900}).orbit
    ... except OrbitError as error:
    ...     print("unbound" in str(error))
    True
    """


class StreamdaskWarning(UserWarning):
    """Something that you should know before you trust a result.

    Examples
    --------
    >>> import warnings
    >>> from streamdask import StreamdaskWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", StreamdaskWarning)  # Stop at the first warning.
    """

    @property
    def code(self) -> str:
        """A short name for the kind of warning. It stays the same when the wording changes.

        Examples
        --------
        >>> import warnings
        >>> from streamdask import Stream
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     axes = Stream.load("m68", {"model.axes": [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}).axes
        >>> caught[-1].message.code
        'tilted_axes'
        """
        return getattr(self.args[0], "code", "other") if self.args else "other"


class Notice(str):
    """The text of a warning, with a `code` for programs to branch on. One that `fails` withdraws the result."""

    code: str
    fails: bool

    def __new__(cls, code: str, text: str, fails: bool = False) -> Notice:
        notice = super().__new__(cls, text)
        notice.code, notice.fails = code, fails
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def warn(self) -> None:
        """Issue this text as a `StreamdaskWarning`."""
        warnings.warn(StreamdaskWarning(self), stacklevel=3)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice nearest to a mistyped word, or lists them all."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."
