"""HTTP to one service, with a time-out on every request and growing pauses while it fails."""

import html
import re
import textwrap
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
import tenacity
import urllib3

from streamdask._utils.progress import note
from streamdask._utils.version import __version__
from streamdask.errors import StreamdaskError
from streamdask.io.archive.answers import parse_answer

T = TypeVar("T")

ESA_URL = "https://gea.esac.esa.int/tap-server/tap"
RESUME = "Run the same command later: it resumes."

_WEB_PAGE = re.compile(rb"<!doctype html|<html", re.IGNORECASE)
_MARKUP = re.compile(r"<(script|style)\b.*?</\1>|<!--.*?-->|<[^>]*>", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Patience:
    """How long to wait for a service. Times are in seconds."""

    connect: float = 10.0
    silence: float = 120.0
    first_pause: float = 1.0
    longest_pause: float = 60.0
    attempts: int = 10
    longest_retry_after: float = 1800.0
    job: float = 3 * 3600.0


class Stopped(Exception):
    """The download is ending, so this thread should too."""


class JobFailed(Exception):
    """A job failed or was lost, for the reason given. A new job may succeed."""


class Refused(Exception):
    """An HTTP error, or a web page in place of an answer. `words` is what the service said."""

    def __init__(self, response: requests.Response) -> None:
        self.status, self.body, self.words = response.status_code, response.content, own_words(response.content)
        self.is_web_page = response.ok
        self.is_transient = self.is_web_page or self.status in (408, 429) or self.status >= 500
        self.retry_after = 0.0
        with suppress(urllib3.exceptions.InvalidHeader):
            self.retry_after = urllib3.Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
        kind = "a web page" if self.is_web_page else f"HTTP {self.status}"
        super().__init__(f"{kind}: {self.words}" if self.words else kind)


# ValueError stands for an answer that stops short.
FAULTS = (Refused, requests.RequestException, urllib3.exceptions.HTTPError, ValueError)


def service_url(url: str | None) -> str:
    """The base URL of a TAP service; ESA's by default."""
    if url is None:
        return ESA_URL
    try:
        parts = urlsplit(url.strip())
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_valid = False
    # The URL is not quoted, since it may hold a secret.
    if not is_valid:
        raise StreamdaskError(f"--url is not an http or https address. Give a TAP service's base URL, like {ESA_URL}.")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise StreamdaskError("--url holds a name, a password or parameters. Give the base URL alone, and use --user.")
    return parts.geturl().rstrip("/").removesuffix("/sync").removesuffix("/async")


class Connection:
    """One HTTP session, shared by the threads of a download so that all of them obey a rate limit and a stop."""

    def __init__(self, url: str, patience: Patience) -> None:
        self.url, self.patience = url, patience
        self.session = _Session((patience.connect, patience.silence))
        self.stop = threading.Event()
        self.sign_in_again: Callable[[], None] | None = None  # None for an anonymous user
        self._signing_in = threading.Lock()
        self._quiet_until = 0.0

    def patiently(self, action: Callable[[], T], faults: tuple[type[Exception], ...] = FAULTS) -> T:
        """Repeat an action while it fails in a way that may pass. Raises Refused for other HTTP errors."""
        patience = self.patience
        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda error: isinstance(error, faults) and self._may_pass(error)),
            stop=tenacity.stop_after_attempt(patience.attempts),
            wait=tenacity.wait_exponential(patience.first_pause, patience.longest_pause)
            + tenacity.wait_random(0, patience.first_pause / 4),
            before=lambda state: self.pause(0),
            before_sleep=lambda state: note(
                f"A request failed ({_last_failure(state)}); trying again in {state.upcoming_sleep:.0f} s"
            ),
            sleep=self.pause,
            retry_error_callback=self._give_up,
        )(self.with_access, action)

    def with_access(self, action: Callable[[], T]) -> T:
        """Do an action. If the service refuses access because a sign-in has expired, sign in again and repeat it."""
        if (current := self.session.sign_in) and current.is_replaced:
            self._renew(current)
        used = self.session.sign_in
        try:
            return action()
        except Refused as refusal:
            if refusal.status not in (401, 403) or used is None:
                raise
        self._renew(used)
        return action()

    def _renew(self, expired: "_SignIn") -> None:
        with self._signing_in:
            if self.session.sign_in is expired and self.sign_in_again:  # Otherwise another thread has just done so.
                note("The sign-in has expired; signing in again")
                self.sign_in_again()

    def pause(self, seconds: float) -> None:
        """Wait, for longer if the service has asked for quiet. Raises Stopped when the download ends."""
        until = time.monotonic() + seconds
        while not self.stop.wait(max(0.0, until - time.monotonic())):
            if self._quiet_until <= time.monotonic():
                return
            until = self._quiet_until
        raise Stopped

    def _may_pass(self, error: BaseException) -> bool:
        if isinstance(error, StreamdaskError):
            return False
        if not self.session.has_answered:
            raise unreachable(self.url, error) from None
        if not isinstance(error, Refused):
            return True
        if error.status in (401, 403):
            remedy = "Check this user's rights" if self.sign_in_again else "Sign in with --user"
            raise StreamdaskError(f"{self.url} refused access ({error}). {remedy}, then run it again.")
        if error.retry_after > self.patience.longest_retry_after:
            raise StreamdaskError(f"{self.url} asks for a pause of {error.retry_after / 60:.0f} minutes. {RESUME}")
        self._quiet_until = max(self._quiet_until, time.monotonic() + error.retry_after)
        return error.is_transient

    def _give_up(self, state: tenacity.RetryCallState) -> None:
        advice = "" if self.sign_in_again else " If anonymous users have filled a quota, sign in with --user."
        raise StreamdaskError(
            f"{self.url} failed {state.attempt_number} times in a row ({_last_failure(state)}). {RESUME}{advice}"
        )


def unreachable(url: str, error: BaseException) -> StreamdaskError:
    return StreamdaskError(f"Cannot reach {url} ({_describe(error)}). Check the connection and --url.")


def own_words(body: bytes) -> str:
    """What a service says in an error document, a web page or plain text, on one short line."""
    try:
        text = parse_answer(body).error or ""
    except ValueError:
        text = html.unescape(_MARKUP.sub(" ", body[:200_000].decode(errors="replace")))
    return one_line(text)


def one_line(message: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in message)
    return textwrap.shorten(printable, 300, placeholder=" …").rstrip(".")


def _last_failure(state: tenacity.RetryCallState) -> str:
    error = state.outcome.exception() if state.outcome else None
    assert error is not None
    return _describe(error)


def _describe(error: BaseException) -> str:
    """The root cause in a few words, since the libraries' own messages are long."""
    if isinstance(error, Refused | JobFailed):
        return str(error)
    if isinstance(error, ValueError):
        return "an answer that is cut short or unreadable"
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) is not None and cause not in chain:
        chain.append(cause)
    for link in reversed(chain):
        if isinstance(link, TimeoutError):
            return "no answer in time"
        if isinstance(link, OSError) and isinstance(link.strerror, str):
            return link.strerror
    return "a broken connection"


@dataclass
class _SignIn:
    """A session cookie. It is kept out of the jar, where an anonymous cookie of the same name would join it."""

    name: str
    value: str
    service: str
    is_replaced: bool = False  # The service has begun another session, and treats the user as anonymous.

    def is_for(self, url: str) -> bool:
        ours, theirs = urlsplit(self.service), urlsplit(url)
        return theirs.hostname == ours.hostname and theirs.scheme in (ours.scheme, "https")

    def added_to(self, cookies: str) -> str:
        others = [each for each in cookies.split("; ") if each and each.partition("=")[0] != self.name]
        return "; ".join([*others, f"{self.name}={self.value}"])


class _Session(requests.Session):
    """Gives every request a time-out, and raises Refused for anything that cannot be an answer."""

    def __init__(self, timeout: tuple[float, float]) -> None:
        super().__init__()
        self.headers["User-Agent"] = f"streamdask/{__version__}"
        self.has_answered = False
        self.sign_in: _SignIn | None = None
        self._timeout = timeout

    def use_sign_in(self, cookie: str, service: str) -> None:
        name, _, value = cookie.partition("=")
        self.sign_in = _SignIn(name, value, service)

    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        sign_in = self.sign_in if self.sign_in and self.sign_in.is_for(request.url or "") else None
        if sign_in:
            request.headers["Cookie"] = sign_in.added_to(str(request.headers.get("Cookie", "")))
        response = super().send(request, **{**options, "timeout": self._timeout, "stream": True})
        self.has_answered = True
        cookies = [cookie for each in (*response.history, response) for cookie in each.cookies]
        if sign_in and any(each.name == sign_in.name and each.value != sign_in.value for each in cookies):
            sign_in.is_replaced = True
        # ESA's maintenance page comes with status 200.
        if not response.ok or (_WEB_PAGE.search(response.content[:500]) and not response.is_redirect):
            raise Refused(response)
        return response
