"""Folders on a web server, which may list them as a page of links, spelt in any way, or not at all."""

from __future__ import annotations

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from html.parser import HTMLParser
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from streamdask.errors import StreamdaskError

# The files by which a HATS catalogue is known without a listing.
_INDEX_FILES = ("collection.properties", "hats.properties", "properties", "partition_info.csv")
_REQUESTS_AT_ONCE = 16
_DEEPEST_FOLDER = 12


@dataclass(frozen=True)
class WebFolders:
    """`read` gives what lies at an address, and `info` its details. Both give nothing for a 403 or a 404."""

    read: Callable[[str], bytes]
    info: Callable[[str], dict[str, Any]]

    def names(self, url: str) -> list[str]:
        listed = self._listed(url)
        unlisted = [name for name in _INDEX_FILES if name not in listed and self._is_file(f"{url}/{name}")]
        return sorted([*listed, *unlisted])

    def sizes(self, url: str, depth: int = 0) -> dict[str, Any]:
        """A dead link is kept, with no size, so that whoever reads it is refused."""
        if depth > _DEEPEST_FOLDER:
            raise StreamdaskError("The web server's pages link to ever deeper folders. Name a file, or a local copy.")
        names = self._listed(url)
        sizes: dict[str, Any] = {}
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            details = list(pool.map(self.info, (f"{url}/{name}" for name in names)))
        for name, info in zip(names, details, strict=True):
            may_be_folder = (not info or is_page(info)) and not name.endswith((".html", ".htm"))
            below = self.sizes(f"{url}/{name}", depth + 1) if may_be_folder else {}
            sizes |= {f"{name}/{path}": size for path, size in below.items()} or {name: info.get("size")}
        return sizes

    def _is_file(self, url: str) -> bool:
        """Some servers answer every address with a page."""
        info = self.info(url)
        return bool(info) and not is_page(info)

    def _listed(self, url: str) -> list[str]:
        """The names that a folder's page links to, without its parent, its sort orders and its anchors."""
        address = next((each for each in (f"{url}/", url) if is_page(self.info(each))), None)
        page = _Links()
        page.feed(self.read(address).decode(errors="replace") if address else "")
        folder, names = urlsplit(f"{url}/"), set()
        root = unquote(folder.path)
        for link in (urlsplit(urljoin(f"{url}/", each)) for each in page.links):
            if link.hostname == folder.hostname and (path := unquote(link.path)).startswith(root):
                name = path.removeprefix(root).partition("/")[0]
                names.add(re.sub("[%?#]", lambda found: quote(found[0]), name))
        return sorted(names - {""})


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attributes: list[tuple[str, str | None]]) -> None:
        self.links += [value for name, value in attributes if (tag, name) == ("a", "href") and value]


def is_page(info: dict[str, Any]) -> bool:
    return info.get("mimetype") == "text/html"
