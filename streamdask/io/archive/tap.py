"""Queries on a TAP service, as jobs that outlive a dropped connection.

A job is followed through its plain `/phase` and `/error` addresses, because pyvo rejects ESA's job documents.
"""

import re
import time
import uuid
from contextlib import suppress
from urllib.parse import urljoin
from xml.etree import ElementTree

import tenacity
from pyvo.dal import TAPQuery

from streamdask.errors import Notice, StreamdaskError
from streamdask.io.archive.answers import Answer, parse_answer
from streamdask.io.archive.connection import FAULTS, RESUME, Connection, JobFailed, Refused, one_line, own_words

# TAP has no error codes, so a service's words are all that tells these cases apart.
_TIMED_OUT = re.compile(r"time[d -]*out|time limit|too long|execution (time|duration)|cancel+ing statement", re.I)
_DISK_FULL = re.compile(r"quota|no space", re.I)
_PHASES = ("PENDING", "QUEUED", "EXECUTING", "COMPLETED", "ERROR", "ABORTED", "UNKNOWN", "HELD", "SUSPENDED")
_LONGEST_POLL_SECONDS = 5.0
_DELETE_ATTEMPTS = 4
# After this many direct counts fail in a row, only one count in `_COUNTS_BETWEEN_TRIES` is tried directly.
_FAILED_COUNTS, _COUNTS_BETWEEN_TRIES = 3, 8


class TooSlow(Exception):
    """The service gave up on a query, and may manage a smaller one."""


class TapService:
    """Runs queries. `jobs_left` lists the addresses of jobs that the service would not delete."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.jobs_left: list[str] = []
        self._counts_since_direct = 0

    def check(self, adql: str) -> Answer:
        """Run a trivial query, so that a wrong address or table fails before anything is written."""
        url = self.connection.url

        def ask() -> Answer:
            try:
                return parse_answer(self._ask_directly(adql))
            except Refused as refusal:
                if refusal.is_web_page:
                    raise StreamdaskError(
                        f"{url} answers with {refusal}. If the service is down, try later; otherwise check --url."
                    ) from None
                # Some services report a bad query with status 500, which no waiting mends.
                if refusal.status in (400, 500) and not _DISK_FULL.search(refusal.words):
                    with suppress(ValueError):
                        return parse_answer(refusal.body)
                raise
            except ValueError:
                raise StreamdaskError(f"{url} does not answer as a TAP service. Check --url.") from None

        try:
            answer = self.connection.patiently(ask)
        except Refused as refusal:
            raise StreamdaskError(
                f"{url} does not answer as a TAP service (HTTP {refusal.status}). Check --url; it usually ends in /tap."
            ) from None
        if answer.error is not None:
            remedy = RESUME if _DISK_FULL.search(answer.error) else "Check query.table and --url."
            raise StreamdaskError(f"{url} rejects the query: {one_line(answer.error)}. {remedy}")
        return answer

    def declared_row_limit(self) -> int | None:
        """The most rows that the service says it sends for one query. A user's real limit may be lower."""
        with suppress(*FAULTS, ElementTree.ParseError):
            limit = self._document("capabilities").findtext(".//{*}outputLimit/{*}hard[@unit='row']")
            return max(int(limit or 0), 0) or None
        return None

    def count(self, adql: str) -> int:
        """The value of a COUNT(*) query. It skips the job queue where the service can answer in time."""
        answer, missed = None, self._counts_since_direct
        if missed < _FAILED_COUNTS or missed % _COUNTS_BETWEEN_TRIES == 0:
            with suppress(Refused):
                answer = self.connection.patiently(lambda: self._try_directly(adql))
        if answer is not None and len(answer) == 1:
            self._counts_since_direct = 0
        else:
            self._counts_since_direct += 1
            answer = self.run(adql)
        if len(answer) != 1:
            raise StreamdaskError(f"{self.connection.url} answers a count with {len(answer)} rows. {RESUME}")
        return int(next(iter(answer.columns.values()))[0])

    def run(self, adql: str, max_rows: int | None = None) -> Answer:
        """Run a query as a job, and again as a new job if that fails. Raises TooSlow if it times out."""
        return self.connection.patiently(lambda: self._run_job(adql, max_rows), faults=(JobFailed,))

    def warn_of_jobs_left(self) -> None:
        if self.jobs_left:
            text = f"The service did not delete these jobs, which use its disk until they expire: {self.jobs_left}"
            Notice("jobs_left", text).warn()

    def _ask_directly(self, adql: str) -> bytes:
        form = TAPQuery(self.connection.url, adql)
        return self.connection.session.post(form.queryurl, data=form).content

    def _try_directly(self, adql: str) -> Answer | None:
        """None if the service fails, unless it asks for a pause or a sign-in, or is down as a whole."""
        try:
            return parse_answer(self._ask_directly(adql))
        except FAULTS as error:
            if isinstance(error, Refused) and (error.is_web_page or error.status in (401, 403, 429, 503)):
                raise
            return None

    def _run_job(self, adql: str, max_rows: int | None) -> Answer:
        job = None
        try:
            job = self.connection.patiently(lambda: self._submit(adql, max_rows))
            self._wait_for(job)
            return self.connection.patiently(lambda: self._result(job))
        except (JobFailed, Refused) as failure:  # Refused is such as 404, from a service that forgot the job.
            raise (TooSlow() if _TIMED_OUT.search(str(failure)) else JobFailed(failure)) from None
        finally:
            if job is not None:
                self._delete(job)

    def _submit(self, adql: str, max_rows: int | None) -> str:
        """Make a job, without starting it, and return its address."""
        label = f"streamdask-{uuid.uuid4().hex}"
        form = TAPQuery(self.connection.url, adql, mode="async", maxrec=max_rows, runid=label)
        try:
            response = self.connection.session.post(form.queryurl, data=form, allow_redirects=False)
        except FAULTS as error:
            if not isinstance(error, Refused) or error.status in (408, 500, 502, 504):
                self._delete_labelled(label)
            raise
        if not response.is_redirect:
            raise JobFailed("it did not say where the job is")
        address = urljoin(response.url, response.headers["Location"])
        if response.status_code in (301, 307, 308):
            moved = address.removesuffix("/async")
            raise StreamdaskError(f"{self.connection.url} has moved to {moved}. Give that as --url.")
        return address

    def _wait_for(self, job: str) -> None:
        started = executing_since = time.monotonic()
        while (phase := self.connection.patiently(lambda: self._start_if_pending(job))) != "COMPLETED":
            now = time.monotonic()
            if phase == "ERROR":
                body = self.connection.patiently(lambda: self._get_for_job(f"{job}/error"))
                raise JobFailed(own_words(body) or "no reason given")
            if phase != "EXECUTING":
                executing_since = now
            if phase == "ABORTED" or now - executing_since > self.connection.patience.job:
                raise TooSlow
            if now - started > 2 * self.connection.patience.job:
                raise StreamdaskError(f"{self.connection.url} leaves a job {phase} without running it. {RESUME}")
            self.connection.pause(
                min(self.connection.patience.first_pause / 20 + (now - started) / 5, _LONGEST_POLL_SECONDS)
            )

    def _start_if_pending(self, job: str) -> str:
        """Return the job's phase. This is safe to repeat: a job whose start was not acknowledged starts only once."""
        phase = self.connection.session.get(f"{job}/phase").text.strip()
        if phase == "ARCHIVED":
            raise JobFailed("its result was discarded")
        if phase not in _PHASES:
            raise ValueError("the phase is unreadable")
        if phase == "PENDING":
            self.connection.session.post(f"{job}/phase", data={"PHASE": "RUN"}, allow_redirects=False)
        return phase

    def _result(self, job: str) -> Answer:
        answer = parse_answer(self._get_for_job(f"{job}/results/result"))
        if answer.error is not None:
            raise JobFailed(one_line(answer.error))
        return answer

    def _get_for_job(self, address: str) -> bytes:
        try:
            return self.connection.session.get(address).content
        except Refused as refusal:
            # With a full disk, ESA completes a job and then has no file to send. Asking again cannot help.
            if refusal.status == 500 and refusal.words:
                raise JobFailed(refusal) from None
            raise

    def _delete(self, job: str) -> None:
        """A result counts against a quota until it is deleted, so this goes on even while the download ends."""
        connection = self.connection
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda error: isinstance(error, FAULTS) and not _is_gone(error)),
            stop=tenacity.stop_after_attempt(_DELETE_ATTEMPTS),
            wait=tenacity.wait_exponential(connection.patience.first_pause / 2),
            retry_error_callback=lambda state: self.jobs_left.append(job),
        )
        with suppress(Refused):
            retrying(
                connection.with_access,
                lambda: connection.session.post(job, data={"ACTION": "DELETE"}, allow_redirects=False),
            )

    def _delete_labelled(self, label: str) -> None:
        """Delete a job whose address never arrived, if the service lists it."""
        with suppress(*FAULTS, ElementTree.ParseError):
            for job in self._document("async?PHASE=PENDING").iterfind(".//{*}jobref"):
                if job.findtext("{*}runId") == label:
                    self._delete(f"{self.connection.url}/async/{job.get('id')}")

    def _document(self, path: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.connection.session.get(f"{self.connection.url}/{path}").content)


def _is_gone(error: BaseException) -> bool:
    return isinstance(error, Refused) and error.status in (404, 410)
