"""`streamdask query`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamdask.cli.options import OverwriteOption, SetOption, StreamArgument
from streamdask.errors import StreamdaskError

if TYPE_CHECKING:
    from streamdask.io.paths import Location

PASSWORD_VARIABLE = "STREAMDASK_ARCHIVE_PASSWORD"
_IDS_SHOWN = 5


def query(
    stream: StreamArgument,
    out: Annotated[str | None, Option(metavar="DIR", help="Download to this folder, or resume there.")] = None,
    url: Annotated[str | None, Option(metavar="TAP_URL", help="A TAP service; ESA's by default.")] = None,
    whole_box: Annotated[bool, Option("--whole-box", help="Fetch every row of the paper's query.")] = False,
    ids: Annotated[str | None, Option(metavar="FILE", help="Look up these source_ids, with no cuts.")] = None,
    user: Annotated[
        str | None, Option(metavar="NAME", help=f"Sign in. The password is asked for, or ${PASSWORD_VARIABLE}.")
    ] = None,
    jobs: Annotated[int, Option(metavar="N", help="Jobs at once, from 1 to 4.")] = 4,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Download a stream's Gaia rows. Without --out, print the ADQL."""
    from streamdask.io.archive import adql
    from streamdask.io.archive.gaia_tables import GaiaTable
    from streamdask.io.archive.lookup import read_ids
    from streamdask.io.paths import Location
    from streamdask.measurement.archive_download import download_rows
    from streamdask.measurement.stream_parts import Parts
    from streamdask.stream import Stream

    config = Stream.load(stream, overrides).config
    source_ids = None if ids is None else read_ids(Location.of(ids))
    if out is None:
        for notice in GaiaTable(config.query.table).notices(config.survey.release):
            notice.warn()
        print(adql.whole_query(config.query) if source_ids is None else adql.lookup_query(config.query, source_ids))
        return
    password = None if user is None else _password(user)
    download_rows(
        Parts(config),
        Location.of(out),
        url=url,
        whole_box=whole_box,
        ids=source_ids,
        user=user,
        password=password,
        jobs=jobs,
        overwrite=overwrite,
    )
    _report(Location.of(out))


def _password(user: str) -> str:
    import getpass

    password = os.environ.get(PASSWORD_VARIABLE)
    if not password and not sys.stdin.isatty():
        raise StreamdaskError(f"There is no terminal to ask for the password on. Set {PASSWORD_VARIABLE}.")
    return password or getpass.getpass(f"Password of {user}: ")


def _report(folder: "Location") -> None:
    from streamdask.io.archive.manifest import MANIFEST_NAME, read_manifest

    manifest = read_manifest(folder)
    assert manifest is not None
    print(f"{manifest.rows:,} rows are in {folder}")
    if rejected := sum(tile.rejected_rows for tile in manifest.tiles):
        print(f"Rows that the service sent, but that fail the cuts and were left out: {rejected:,}")
    if missing := manifest.ids_not_found:
        shown = ", ".join(map(str, missing[:_IDS_SHOWN])) + (", …" if len(missing) > _IDS_SHOWN else "")
        print(
            f"Ids that {manifest.request.query['table']} lacks: {len(missing):,} of "
            f"{len(manifest.request.id_ranges):,} ({shown}). {MANIFEST_NAME} lists them. "
            "Check that they are of this data release."
        )
