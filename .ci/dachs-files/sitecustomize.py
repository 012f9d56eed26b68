"""Loaded by every DaCHS process, to keep it on this machine: it would fetch IVOA vocabularies."""

import sys

_LOCAL = (None, "", "127.0.0.1", "localhost")


def _refuse_other_hosts(event: str, arguments: tuple) -> None:
    if event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host not in _LOCAL:
        print(f"Refused a connection to {host}", file=sys.stderr)
        raise OSError(f"the test service may not reach {host}")


sys.addaudithook(_refuse_other_hosts)
