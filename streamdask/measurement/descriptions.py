"""Describes a stream, or a store and how far it has got, for `streamdask info`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from streamdask.config.schema import Config
from streamdask.config.values import Overrides, parse_overrides, preset_names, to_toml, validate_config
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.store import Store, is_store
from streamdask.io.stream_file import is_name, load_config
from streamdask.report.text import Facts, aligned, describe_settings

if TYPE_CHECKING:
    from streamdask.measurement.angles_engine import AnglesEngine


def describe(
    target: str,
    overrides: Overrides = None,
    *,
    as_toml: bool = False,
    with_map: bool = False,
    load: Callable[[str, Overrides], Config] = load_config,
) -> str:
    """Describe a store, or a stream that `load` finds, in a table. Or else return its whole stream file."""
    location = Location.of(target)
    is_folder = target.lower() not in preset_names() and (location.is_folder() or location.name.endswith(".zarr"))
    is_folder = is_folder and (not is_name(target) or is_store(location))
    store = Store.open(location) if is_folder else None
    if store and parse_overrides(overrides) and not as_toml:
        raise StreamdaskError("A store's settings are fixed. Leave out --set, or add --toml to print a changed file.")
    config = validate_config(store.record["config"], overrides) if store else load(target, overrides)
    if as_toml:
        return to_toml(config).removesuffix("\n")
    facts = [("stream", config.name), *describe_settings(config)]
    if store:
        return aligned(_describe_store(store) + facts)
    from streamdask.measurement.orbits_engine import OrbitsEngine
    from streamdask.measurement.stream_parts import Parts

    parts = Parts(config)
    if isinstance(parts.engine, OrbitsEngine):
        return aligned(facts + parts.engine.describe(with_map))
    return aligned(facts + _describe_angles(parts.angles, config, with_map))


def _describe_store(store: Store) -> Facts:
    from streamdask.measurement.grid_contents import read_finished
    from streamdask.parallel import draw_store, grid_store, mock_store

    record, asked = store.record, store.asked()
    if store.kind == "grid":
        whole = read_finished(store) is not None
        done = f"{grid_store.realisations_done(store)} of {asked} realisations"
    elif store.kind == "draws":
        lacking = draw_store.DRAWS_PER_TASK * len(draw_store.missing_chunks(store, asked))
        whole, done = draw_store.is_whole(store), f"{max(asked - lacking, 0)} of {asked} draws of the Galaxy"
    else:
        missing, chunks = mock_store.missing_chunks(store, asked)
        whole, height = not missing and mock_store.is_finished(store), record["layout"]["chunks"][0]
        lacking = sum(min(height, asked - row * height) for row in {row for row, _ in missing})
        done = f"{asked - lacking} of {asked} realisations, {chunks - len(missing)} of {chunks} chunks"
    broken = f"unfinished: {done}. It was stopped or has been damaged. Run the same command again to complete it."
    origin = f"format version {record['format_version']}, by streamdask {record['streamdask_version']}"
    return [
        ("store", f"{store.kind}, {origin}"),
        ("state", f"finished: {done}" if whole else broken),
        *((key, str(value).lower()) for key, value in record["settings"].items() if key != "stream"),
        *(("warning", text) for _, text in record.get("warnings", [])),
    ]


def _describe_angles(engine: AnglesEngine, config: Config, with_map: bool) -> Facts:
    def vector(values: Iterable[float], digits: int) -> str:
        return ", ".join(f"{value:.{digits}f}" for value in values)

    orbit = engine.orbiting.orbit
    facts = [
        ("orbit", f"{orbit.plan.pericentre:.2f} to {orbit.plan.apocentre:.2f} kpc in {orbit.radial_period:.1f} Myr"),
        ("last pericentres", f"{vector(orbit.pericentre_times(3), 1)} Myr"),
        ("angles (r, φ, z)", f"{vector(orbit.torus.angles, 5)} rad"),
        ("actions", f"{vector(orbit.torus.actions, 5)} kpc²/Myr"),
        ("frequencies", f"{vector(orbit.torus.frequencies * 1e3, 4)} mrad/Myr"),
        ("eigenvalues", f"{vector(engine.eigenvalues * 1e3, 3)} mrad/kpc²"),
    ]
    if with_map:
        for label, error in (("map error", engine.torus.error), ("map error at 6σ", engine.torus.tail_error)):
            median, tail = error.sky_deg
            facts.append((label, f"{median:.4f}° in the median, {tail:.4f}° at the 99th percentile"))
        facts.append(("map", config.trust.check_map(*engine.sky_error_deg) or "accurate enough"))
    return facts
