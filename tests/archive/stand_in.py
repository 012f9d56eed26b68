"""A small TAP service on 127.0.0.1 that fails on request. SQLite runs the queries."""

import base64
import gzip
import io
import math
import re
import sqlite3
import threading
import time
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import numpy as np
import pandas as pd
from archive.synthetic_gaia import gaia_source
from astropy.io import votable
from astropy.table import Table

from support import shared_file

DR4 = "gaiadr4.gaia_source"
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


def as_votable(rows):
    """BINARY2, as ESA sends it. astropy takes a second for a few thousand rows, so it writes only those with text."""
    kinds = {"int64": ("long", ">i8"), "float64": ("double", ">f8"), "bool": ("boolean", "S1")}
    if not set(map(str, rows.dtypes)) <= set(kinds):
        votable.from_table(Table.from_pandas(rows)).to_xml(buffer := io.BytesIO(), tabledata_format="binary2")
        return buffer.getvalue()
    types = {name: kinds[str(kind)] for name, kind in rows.dtypes.items()}
    nulls = np.packbits(rows.isna().to_numpy(), axis=1)
    records = np.zeros(
        len(rows), [("nulls", "u1", nulls.shape[1:]), *((name, own) for name, (_, own) in types.items())]
    )
    records["nulls"] = nulls
    for name, column in rows.items():
        records[name] = np.where(column, b"T", b"F") if column.dtype == bool else column.to_numpy()
    fields = "".join(f'<FIELD name="{name}" datatype="{kind}"/>' for name, (kind, _) in types.items())
    data = f'<BINARY2><STREAM encoding="base64">{base64.encodebytes(records.tobytes()).decode()}</STREAM></BINARY2>'
    resource = f'<RESOURCE type="results"><TABLE>{fields}<DATA>{data}</DATA></TABLE></RESOURCE>'
    return f'<VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">{resource}</VOTABLE>'.encode()


def as_draft_of_dr4(rows):
    """Rows with just the columns of ESA's draft. Those that DR3 lacks, or that we do not read, are empty."""
    names = shared_file("data/dr4/gaia_source_draft_columns.txt").read_text().split()
    return rows.reindex(columns=sorted(names, key=lambda name: name != "source_id")).assign(ref_epoch=2017.5)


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
    """`faults[step]` lists what goes wrong with that step's next requests; None lets one through.

    `alter` changes the rows of each job's result.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/tap-server/tap"
        self.faults = {}
        self.row_limit, self.flags_overflow, self.needs_cookie = 10**6, True, False
        self.declared_limit, self.gzips, self.cookie = None, False, COOKIE
        self.anonymous_cookie, self.cookies_seen, self.flags_as_text = None, [], False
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
        sql = re.sub(r"\bgaiadr\d\.", "", self.rewrite(adql))
        with self.lock:
            cursor = self.database.execute(re.sub(r"^SELECT TOP (\d+) (.*)", r"SELECT \2 LIMIT \1", sql))
            names, found = [each[0] for each in cursor.description], cursor.fetchall()
        columns = zip(*found, strict=True) if found else [()] * len(names)
        columns = (np.array(each, float if None in each else None) for each in columns)
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def answer(self, adql, alter=lambda rows: rows):
        rows = self.select(adql)
        if "COUNT" not in adql:
            rows = alter(rows)
        if "duplicated_source" in rows and not self.flags_as_text:
            rows = rows.assign(duplicated_source=rows.duplicated_source == "true")
        # ESA has answered in upper case.
        body = as_votable(rows[: self.row_limit].rename(columns=str.upper))
        overflow = status("OVERFLOW") if len(rows) > self.row_limit and self.flags_overflow else b""
        return body.replace(b"<TABLE", status("OK") + b"<TABLE").replace(b"</TABLE>", b"</TABLE>" + overflow)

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
        body = self.server.answer(job.adql, self.server.alter)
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
