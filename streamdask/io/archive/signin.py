"""Signing in to an archive of ESA's kind, through astroquery."""

import http.client
import threading
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import requests

from streamdask.errors import StreamdaskError
from streamdask.io.archive.connection import Connection, unreachable

_THIS_MACHINE = "127.0.0.1"


@dataclass(frozen=True)
class Account:
    user: str
    password: str = field(repr=False)


def sign_in(connection: Connection, account: Account) -> None:
    """Put the archive's session cookie on the connection, or fail. astroquery alone would carry on anonymously."""
    address = urlsplit(connection.url)
    if address.scheme != "https" and address.hostname != _THIS_MACHINE:
        raise StreamdaskError(f"{connection.url} would get the password unencrypted. Use its https address.")
    try:
        cookie = _session_cookie(connection, account)
    except requests.HTTPError:
        cookie = None
    except (OSError, http.client.HTTPException) as error:
        raise unreachable(connection.url, error) from None
    if cookie is None:
        raise StreamdaskError(
            f"{connection.url} did not sign in '{account.user}'. Check the name and password, or leave out --user."
        )
    connection.session.use_sign_in(cookie, connection.url)
    connection.sign_in_again = lambda: sign_in(connection, account)


def _session_cookie(connection: Connection, account: Account) -> str | None:
    from astroquery import log
    from astroquery.utils.tap import TapPlus
    from astroquery.utils.tap.conn.tapconn import TapConn

    address = urlsplit(connection.url)
    kind = http.client.HTTPSConnection if address.scheme == "https" else http.client.HTTPConnection
    # astroquery's own connections never time out.
    socket = kind(address.netloc, timeout=3 * connection.patience.connect)

    class Sockets:
        def get_connection_secure(self, verbose: bool) -> http.client.HTTPConnection:
            return socket

    class KeepsCookie(TapConn):
        cookie: str | None = None

        def set_cookie(self, cookie: str) -> None:
            self.cookie = cookie

        def check_launch_response_status(self, response: http.client.HTTPResponse, *_: object) -> bool:
            """Whether the sign-in failed. astroquery would print the reply, which may echo the password."""
            return response.status != 200

    server_context = address.path.rpartition("/")[0] or None
    handler = KeepsCookie(True, address.hostname, server_context=server_context, connhandler=Sockets())
    # astroquery would log "OK" among the command's output. Only this thread's lines are held back.
    thread = threading.get_ident()
    log.addFilter(from_other_threads := lambda record: record.thread != thread)
    try:
        TapPlus(url=connection.url, connhandler=handler).login(user=account.user, password=account.password)
    finally:
        log.removeFilter(from_other_threads)
        socket.close()
    return handler.cookie
