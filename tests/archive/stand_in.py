"""A small TAP service on 127.0.0.1 that fails on request. SQLite runs the queries."""

import gzip
import io
import math
import sqlite3
import threading
import time
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import pandas as pd
from archive.synthetic_gaia import gaia_source
from astropy.io import votable
from astropy.table import Table

USER, PASSWORD, COOKIE = "vera", "dark matter&1", "JSESSIONID=signed-in"
# What users of ESA's archive report.
DISK_FULL = "Filesystem quota exceeded for user anonymous (Currently using 200 GB)"
MAINTENANCE = b"""<!DOCTYPE html>
<html><head><style>p {color: red}</style></head><body><h2>Archive down for maintenance</h2><p>&nbsp;</p></body>"""


@dataclass
class Job:
    adql: str
    label: str = ""
    phase: str = "PENDING"
    message: str = ""
    deleted: bool = False


def status(value, text=""):
    return f'<INFO name="QUERY_STATUS" value="{value}">{text}</INFO>'.encode()


def error_document(text):
    return b'<VOTABLE version="1.3"><RESOURCE type="results">%s</RESOURCE></VOTABLE>' % status("ERROR", text)


def fill(database, rows, table):
    flags = {name: rows[name].map({True: "true", False: "false"}) for name in rows.select_dtypes(bool)}
    rows.assign(**flags).to_sql(table, database, index=False, if_exists="replace")
    database.execute(f'CREATE INDEX "ids of {table}" ON "{table}" ("{rows.columns[0]}")')


@cache
def synthetic_database():
    database = sqlite3.connect(":memory:")
    fill(database, gaia_source(), "gaia_source")
    return database


class StandIn(ThreadingHTTPServer):
    """`faults[step]` lists what goes wrong with that step's next requests; None lets one through."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/tap-server/tap"
        self.faults = {}
        self.row_limit, self.flags_overflow, self.needs_cookie = 10**6, True, False
        self.declared_limit, self.gzips, self.cookie = None, False, COOKIE
        self.anonymous_cookie, self.cookies_seen = None, []
        self.outcome = lambda job: ("COMPLETED", "")
        self.rewrite = lambda adql: adql
        self.alter = lambda rows: rows
        self.jobs, self.requests, self.most_at_once = [], [], 0
        self.lock = threading.Lock()
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        self.database.create_function("SQRT", 1, lambda value: None if value is None else math.sqrt(value))
        synthetic_database().backup(self.database)

    def serve(self, rows, table="gaia_source"):
        """Put these rows in a table, in place of what it held."""
        fill(self.database, rows, table)

    def times_of(self, step):
        return [when for name, when in self.requests if name == step]

    def select(self, adql):
        sql = self.rewrite(adql).replace("gaiadr3.", "")
        with self.lock:
            rows = pd.read_sql(sql.replace("TOP 1", "") + " LIMIT 1" if "TOP 1" in sql else sql, self.database)
        return rows.astype({name: float for name in rows if rows[name].isna().all()})

    def answer(self, adql):
        rows = self.select(adql)
        if "COUNT" not in adql:
            rows = self.alter(rows)
        # ESA has answered in upper case.
        table = Table.from_pandas(rows[: self.row_limit].rename(columns=str.upper))
        buffer = io.BytesIO()
        votable.from_table(table).to_xml(buffer, tabledata_format="binary2")
        overflow = status("OVERFLOW") if len(rows) > self.row_limit and self.flags_overflow else b""
        return (
            buffer.getvalue().replace(b"<TABLE", status("OK") + b"<TABLE").replace(b"</TABLE>", b"</TABLE>" + overflow)
        )

    def server_close(self):
        super().server_close()
        with self.lock:
            self.database.close()

    def handle_error(self, request, client_address):
        """A client that gave up waiting is no error."""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        form = dict(parse_qsl(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()))
        parts = self.path.split("?")[0].removeprefix("/tap-server").removeprefix("/tap").strip("/").split("/")
        is_post = self.command == "POST"
        step = {
            1: "list" if parts[0] == "async" and not is_post else parts[0],
            2: "delete" if form.get("ACTION") == "DELETE" else "document",
            3: "error" if parts[-1] == "error" else "run" if is_post else "poll",
            4: "result",
        }[len(parts)]
        if step == "sync":
            step = "count" if "COUNT" in form["QUERY"] else "probe"
        with server.lock:
            server.requests.append((step, time.monotonic()))
            server.cookies_seen.append(self.headers.get("Cookie"))
            fault = server.faults[step].pop(0) if server.faults.get(step) else None
        if fault == "expire":
            server.cookie += "-again"
        if isinstance(fault, tuple):
            return self.reply(*fault)
        if server.needs_cookie and step != "login" and self.headers.get("Cookie") != server.cookie:
            return self.reply(401, b"Your session has expired")
        if not hasattr(self, f"on_{step}"):
            return self.reply(404, b"<html><body>Not found</body></html>")
        code, body, headers = getattr(self, f"on_{step}")(server.jobs[int(parts[1])] if len(parts) > 1 else form)
        if fault == "hang":
            self.rfile.read()  # until the client gives up
        elif fault == "cut":
            self.reply(code, body[: len(body) // 2], {"Content-Length": len(body)})
        elif fault == "cut quietly":
            self.reply(code, body[: len(body) // 2])
        elif fault == "late error":
            self.reply(code, body.replace(b"</TABLE>", b"</TABLE>" + status("ERROR", "disk full")))
        elif fault != "drop":
            self.reply(code, body, headers)

    do_POST = do_GET

    def on_login(self, form):
        if form == {"username": USER, "password": PASSWORD}:
            return 200, b"", {"Set-Cookie": f"{self.server.cookie}; Path=/tap-server"}
        return 401, f"Bad credentials: {form}".encode(), {}

    def on_count(self, form):
        return 200, self.server.answer(form["QUERY"]), {}

    on_probe = on_count

    def on_async(self, form):
        server = self.server
        with server.lock:
            server.jobs.append(Job(form["QUERY"], form.get("RUNID", "")))
            server.most_at_once = max(server.most_at_once, sum(not job.deleted for job in server.jobs))
            return 303, b"", {"Location": f"{server.url}/async/{len(server.jobs) - 1}"}

    def on_run(self, job):
        if job.phase != "PENDING":
            return 400, b"The job has started", {}
        job.phase, job.message = self.server.outcome(job)
        return 200, b"", {}

    def on_poll(self, job):
        return 200, job.phase.encode(), {}

    def on_error(self, job):
        return 200, error_document(job.message), {}

    def on_document(self, job):
        """As ESA writes it, with a quote of -1 and an offset in its dates."""
        document = f"""<?xml version="1.0"?>
            <uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0"><uws:jobId>1</uws:jobId>
            <uws:phase>{job.phase}</uws:phase><uws:quote>-1</uws:quote>
            <uws:startTime>2025-03-01T12:00:00.000+0100</uws:startTime></uws:job>"""
        return 200, document.encode(), {}

    def on_list(self, form):
        jobs = [(i, job) for i, job in enumerate(self.server.jobs) if job.phase == "PENDING" and not job.deleted]
        listed = "".join(f'<jobref id="{i}"><runId>{job.label}</runId></jobref>' for i, job in jobs)
        return 200, f'<jobs xmlns="http://www.ivoa.net/xml/UWS/v1.0">{listed}</jobs>'.encode(), {}

    def on_capabilities(self, form):
        limit = self.server.declared_limit
        declared = f'<outputLimit><hard unit="row">{limit}</hard></outputLimit>' if limit else ""
        return 200, f"<capabilities><capability>{declared}</capability></capabilities>".encode(), {}

    def on_result(self, job):
        body = self.server.answer(job.adql)
        return 200, gzip.compress(body) if self.server.gzips else body, {}

    def on_delete(self, job):
        job.deleted = True
        return 200, b"", {}

    def reply(self, code, body=b"", headers=None):
        self.send_response(code)
        if self.server.anonymous_cookie and "login" not in self.path and self.headers["Cookie"] != self.server.cookie:
            self.send_header("Set-Cookie", self.server.anonymous_cookie)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass
