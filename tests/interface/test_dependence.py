"""What a store records follows from its parts' arguments, and survives new settings."""

import pytest

from streamdask.config.base import Section
from streamdask.config.cuts import Query, Window
from streamdask.config.dependence import sections_used, with_defaults
from streamdask.config.schema import Config
from streamdask.config.values import config_values
from streamdask.measurement.grid_contents import FIT_SECTIONS
from streamdask.measurement.grid_request import GridRequest
from streamdask.measurement.mock_request import MockRequest
from streamdask.measurement.selection_record import cuts_digest


def grid_settings(stream, kind):
    return GridRequest.checked(stream._parts, 1, kind, 20, 0).record["settings"]["stream"]


def test_a_part_depends_on_the_sections_that_it_takes():
    def part(window: Window, query: Query | None, count: int) -> None: ...

    def greedy(config: Config) -> None: ...

    assert sections_used(part) == ["query", "window"]
    with pytest.raises(TypeError, match="whole stream file"):
        sections_used(greedy)


def test_each_section_is_built_into_a_grid_or_left_to_the_fit(m68):
    assert set(config_values(m68.config)) - set(grid_settings(m68, "full")) == {
        *FIT_SECTIONS,
        *("format_version", "name", "published"),
    }


def test_a_store_records_nothing_that_it_does_not_use(m68):
    assert not {"preselection", "colour_magnitude"} & set(grid_settings(m68, "members"))
    mocks = MockRequest.checked(m68._parts, 100, 1, 0, None, False).record["settings"]["stream"]
    assert "model" in mocks and not {"survey", "population", "window"} & set(mocks)
    reworded = m68.replace({"model.source": "mine", "model.untested": ["all of it"], "prior.age": "log_uniform"})
    assert grid_settings(reworded, "full") == grid_settings(m68, "full")
    assert cuts_digest(reworded.config, "full") == cuts_digest(m68.config, "full")
    assert cuts_digest(m68.replace({"survey.dust_scale": 1}).config, "full") != cuts_digest(m68.config, "full")


def test_settings_that_are_added_later_match_at_their_defaults():
    class Piece(Section):
        old: float
        new: tuple[float, float] = (1.0, 2.0)

    class Added(Section):
        on: bool = False

    class Later(Section):
        piece: Piece
        pieces: tuple[Piece, ...] = ()
        added: Added = Added()
        optional: Added | None = None

    stored = {"piece": {"old": 1.0}, "pieces": [{"old": 2.0}]}
    assert with_defaults(stored, Later) == config_values(Later.model_validate(stored))
    assert with_defaults(stored, Later) != config_values(Later.model_validate(stored | {"added": {"on": True}}))
