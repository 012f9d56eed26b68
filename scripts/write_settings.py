"""Rewrite the table of settings at the end of docs/stream-file.md from the schema."""

import json
import typing
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from streamdask.config.schema import Config

PAGE = Path(__file__).parent.parent / "docs" / "stream-file.md"
HEADING = "## Every setting\n"


def rows(section: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        nested = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        if nested and typing.get_origin(field.annotation) is not tuple:
            yield from rows(nested, f"{prefix}{name}.")
            continue
        default = (
            "needed" if field.is_required() else "none" if field.default is None else f"`{json.dumps(field.default)}`"
        )
        choices = typing.get_args(field.annotation) if typing.get_origin(field.annotation) is typing.Literal else ()
        notes = [field.description, " or ".join(f"`{choice}`" for choice in choices)]
        yield f"| `{prefix}{name}` | {default} | {'; '.join(filter(None, notes)).replace('|', '&#124;')} |"


def current_page() -> str:
    introduction = PAGE.read_text(encoding="utf-8").split(HEADING)[0]
    lead = 'A key marked "needed" within an optional section is needed only if that section is given.'
    return "\n".join(
        [introduction + HEADING, lead, "", "| key | default | notes |", "|---|---|---|", *rows(Config), ""]
    )


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
