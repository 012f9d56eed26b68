"""`streamdask query`, and the options that it shares with the commands that take --from-archive."""

import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streamdask.cli.options import Group, SetOption, StreamArgument
from streamdask.errors import StreamdaskError

if TYPE_CHECKING:
    from streamdask.io.paths import Location
    from streamdask.measurement.archive_download import ArchiveOptions

PASSWORD_VARIABLE = "STREAMDASK_ARCHIVE_PASSWORD"
_IDS_SHOWN = 5


def _archive_options(
    url: Annotated[str | None, Option(metavar="TAP_URL", help="A TAP service; ESA's by default.")] = None,
    whole_box: Annotated[bool, Option("--whole-box", help="Fetch every row of the paper's query.")] = False,
    user: Annotated[
        str | None, Option(metavar="NAME", help=f"Sign in. The password is asked for, or ${PASSWORD_VARIABLE}.")
    ] = None,
    jobs: Annotated[int, Option(metavar="N", help="The archive's jobs at once, from 1 to 4.")] = 4,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier download.")] = False,
) -> Any:
    from streamdask.measurement.archive_download import ArchiveOptions

    return ArchiveOptions(url, whole_box, user, None, jobs, overwrite)


Archive = Annotated[Any, Group(_archive_options)]
FromArchiveOption = Annotated[bool, Option("--from-archive", help="Download Gaia's rows into --out, and measure them.")]


def chosen_archive(from_archive: bool, archive: "ArchiveOptions", **others: object) -> "ArchiveOptions | None":
    """Return the options of --from-archive with their password, or None without it. It excludes the `others`."""
    if not from_archive:
        usual = type(archive)()
        if given := [name for name, value in vars(archive).items() if value != getattr(usual, name)]:
            flag = given[0].replace("_", "-")
            raise StreamdaskError(f"--{flag} is an option of a download. Add --from-archive, or leave it out.")
        return None
    if given := [name for name, value in others.items() if value]:
        raise StreamdaskError(
            f"--from-archive fetches Gaia's own rows, so it cannot go with --{given[0]}. Leave out one of the two."
        )
    return _with_password(archive)


def query(
    *,
    stream: StreamArgument,
    out: Annotated[str | None, Option(metavar="DIR", help="Download to this folder, or resume there.")] = None,
    ids: Annotated[str | None, Option(metavar="FILE", help="Look up these source_ids, with no cuts.")] = None,
    archive: Archive,
    overrides: SetOption = None,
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
        for notice in GaiaTable.expected(config.query.table).notices(config.survey.release):
            notice.warn()
        print(adql.whole_query(config.query) if source_ids is None else adql.lookup_query(config.query, source_ids))
        return
    download_rows(Parts(config), Location.of(out), _with_password(archive), source_ids)
    _report(Location.of(out))


def _with_password(archive: "ArchiveOptions") -> "ArchiveOptions":
    import getpass

    if archive.user is None:
        return archive
    password = os.environ.get(PASSWORD_VARIABLE)
    if not password and not sys.stdin.isatty():
        raise StreamdaskError(f"There is no terminal to ask for the password on. Set {PASSWORD_VARIABLE}.")
    return replace(archive, password=password or getpass.getpass(f"Password of {archive.user}: "))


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
