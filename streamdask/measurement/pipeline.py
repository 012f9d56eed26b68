"""A whole measurement: select the stars, fit them in the stream file's Galaxy, and then in all that they allow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from streamdask._utils.progress import note
from streamdask.errors import Notice
from streamdask.io.paths import Location
from streamdask.io.results import check_results_folder, claim_results_folder
from streamdask.io.tables import ReadOptions
from streamdask.measurement.field_counts import count_field
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.field_search import search_field
from streamdask.measurement.fitted_galaxy import can_vary_galaxy
from streamdask.measurement.fixed_galaxy import fit_grid
from streamdask.measurement.grid import contents_of
from streamdask.measurement.grid_request import GridRequest
from streamdask.measurement.marginalisation import marginalise
from streamdask.measurement.mass_loss import mass_falls
from streamdask.measurement.member_counts import CountedStars, count_members, cuts_for
from streamdask.measurement.mock_field import mock_field
from streamdask.measurement.mock_request import MockRequest
from streamdask.measurement.raw_catalogue import RawCatalogue
from streamdask.measurement.result import Result
from streamdask.measurement.selected_stars import Selection, fitted_stars
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.stream_parts import Parts
from streamdask.measurement.summary import summarise, with_marginal, without_the_papers_method
from streamdask.selection.control import ControlStrips
from streamdask.selection.field_band import FieldBand

# Young enough that M68's window shows where the stream ends, and rich enough to stand out from the paper's foreground.
_MOCK_AGE_MYR, _MOCK_RATE, _THIN_FIELD_STARS = 1400.0, 10.0, 1_000_000
_RATE_IN_A_FIELD = 4.0  # The fit of the field needs fewer stars, and they need fewer draws.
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
    is_mock = members is None and catalogue is None
    given = None if is_mock else GivenStars.for_fit(members, catalogue, options, request.kind, parts.config.name)
    _ = request.selector  # Settings that cannot work are refused before anything is announced.
    is_varied = draws != 0 and can_vary_galaxy(parts)
    has_field = request.kind == "full" and members is None
    model = FieldModel.of(parts, request.max_g) if has_field and is_varied else None
    band = model.band if model else None
    selection = (given or _mock_stars(request, band)).select_for_fit(parts.config, request.selector, band)
    if draws != 0 and not is_varied:
        selection = replace(selection, warnings=[*selection.warnings, _NOT_VARIED])
    # If the paper's cuts leave no star, the field's fit still gives an upper limit.
    has_stars = model is None or cuts_for(parts, selection).searched(fitted_stars(selection)).any()
    return analyse(parts, selection, model, request if has_stars else None, folder, draws if is_varied else 0, seed)


def analyse(
    parts: Parts,
    selection: Selection,
    model: FieldModel | None,
    request: GridRequest | None,
    folder: Location | None,
    draws: int | None,
    seed: int,
) -> Result:
    """Fit selected stars, among the field if there is a `model`. The paper's analysis needs a `request` for a grid."""
    cuts = cuts_for(parts, selection)
    count: Callable[[Any], CountedStars] = partial(count_members, parts, selection, cuts)
    if model and selection.field_rows:
        count = partial(count_field, search_field(model, selection.field_rows, seed))
    if folder is not None:
        if request:
            request.prepare()
        claim_results_folder(folder)
    grid = fixed = marginal = None
    if request:
        grid = request.compute() if folder is None else request.write(request.place_in(folder))
        fixed = fit_grid(contents_of(grid), selection, cuts.area, seed)
    summary = summarise(fixed) if fixed else without_the_papers_method(parts, selection)
    if draws != 0:
        marginal = marginalise(parts, count, draws, seed, folder, mass_falls(parts.config, selection))
        summary = with_marginal(summary, parts, selection, marginal)
    result = Result(grid, fixed, summary, marginal, selection)
    if folder is not None:
        result.save(folder)
    return result


def _mock_stars(request: GridRequest, band: FieldBand | None) -> GivenStars:
    """Make a mock of known age. For the full selection it lies in a mock field, which only a `band` makes dense."""
    parts, is_full = request.parts, request.kind == "full"
    note("No stars were given, so this analyses a mock of known age" + (", in a mock field." if is_full else "."))
    mock = MockRequest.checked(parts, _MOCK_AGE_MYR, 1, request.seed, _RATE_IN_A_FIELD if band else _MOCK_RATE, True)
    if band is None:
        table = mock.catalogue(_THIN_FIELD_STARS * is_full, None)
        members, catalogue = (None, table) if is_full else (table, None)
        return GivenStars.for_fit(members, catalogue, None, request.kind, parts.config.name)
    strips = ControlStrips(request.selector, parts.config.neighbours, parts.config.control)
    rows = mock_field(parts, mock.maker.catalogue(0), [band.can_reach, strips.can_reach], request.max_g, request.seed)
    return GivenStars(RawCatalogue(rows, ReadOptions(), ()), mock.truth)
