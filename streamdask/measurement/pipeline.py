"""A whole measurement: select the stars, fit them in the stream file's Galaxy, and then in all that they allow."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from streamdask._utils.progress import note
from streamdask.errors import Notice
from streamdask.io.paths import Location
from streamdask.io.results import check_results_folder, claim_results_folder
from streamdask.io.tables import ReadOptions
from streamdask.measurement.fitted_galaxy import can_vary_galaxy
from streamdask.measurement.fixed_galaxy import fit_grid
from streamdask.measurement.grid import contents_of
from streamdask.measurement.grid_request import GridRequest
from streamdask.measurement.marginalisation import marginalise
from streamdask.measurement.member_counts import count_members, cuts_for
from streamdask.measurement.mock_request import MockRequest
from streamdask.measurement.result import Result
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.summary import summarise, with_marginal

# Young enough that M68's window shows where the stream ends, and rich enough to stand out from the field.
_MOCK_AGE_MYR, _MOCK_RATE, _MOCK_FIELD_STARS = 1400.0, 10.0, 1_000_000
_NOT_VARIED = Notice(
    "galaxy_not_varied",
    "Only a static, axisymmetric potential can be varied, so the errors allow for neither the Galaxy nor the list.",
)


def measure(
    request: GridRequest,
    members: Any,
    catalogue: Any,
    options: ReadOptions | None,
    folder: Location | None,
    draws: int | None,
) -> Result:
    """With 0 `draws` the Galaxy is fixed. Whatever can be refused is refused before the folder exists."""
    parts, seed = request.parts, request.seed
    if folder is not None:
        check_results_folder(folder)
    if members is None and catalogue is None:
        members, catalogue = _mock_stars(request)
        options = None
    given = GivenStars.for_fit(members, catalogue, options, request.kind, parts.config.name)
    selection = given.select_for_fit(parts.config, request.selector)
    if draws != 0 and not can_vary_galaxy(parts):
        selection, draws = replace(selection, warnings=[*selection.warnings, _NOT_VARIED]), 0
    cuts = cuts_for(parts, selection)
    if folder is not None:
        request.prepare()
        claim_results_folder(folder)
    grid = request.compute() if folder is None else request.write(request.place_in(folder))
    fixed = fit_grid(contents_of(grid), selection, cuts.area, seed)
    summary, marginal = summarise(fixed), None
    if draws != 0:
        marginal = marginalise(parts, partial(count_members, parts, selection, cuts), draws, seed, folder)
        summary = with_marginal(summary, parts, selection, marginal)
    result = Result(grid, fixed, summary, marginal)
    if folder is not None:
        result.save(folder)
    return result


def _mock_stars(request: GridRequest) -> tuple[Any, Any]:
    """Return (members, catalogue), of which the one that suits the selection is a mock of known age."""
    field = _MOCK_FIELD_STARS if request.kind == "full" else 0
    _ = request.selector  # Settings that cannot work are refused before anything is announced.
    note("No stars were given, so this analyses a mock of known age" + (f", among {field:,} others." if field else "."))
    mock = MockRequest.checked(request.parts, _MOCK_AGE_MYR, 1, request.seed, _MOCK_RATE, True).catalogue(field, None)
    return (None, mock) if field else (mock, None)
