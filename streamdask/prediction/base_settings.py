"""What `init` and `calibrate` settle before they follow any orbit: the Galaxy, the Sun and the user's settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamdask.config.schema import Config
from streamdask.config.values import Overrides, config_values, parse_overrides, validate_config
from streamdask.dynamics.potential import Galaxy
from streamdask.io.paths import Location
from streamdask.io.stream_file import is_name, load_config, preset_of
from streamdask.io.tables.formats import is_path
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.survey.known_clusters import DEFAULT_METALLICITY

DEFAULT_REFERENCE = "m68"

StorageOptions = Mapping[str, Any] | None


@dataclass(frozen=True)
class BaseSettings:
    """The inputs of a new stream file that do not depend on its cluster.

    Attributes
    ----------
    settings : dict
        The user's overrides, by dotted key.
    trial : Config
        A stream file with those overrides applied. Its Sun and potential are final. Its cluster, model, window and
        metallicity are placeholders, except where the user has set them.
    galaxy : Galaxy or None
        The potential, if it was given as a galpy object and no setting replaces it.
    potential_object : galpy potential or None
        That object itself.
    potential_file : Config or None
        The stream file that the potential was taken from, if there is one.
    sources : dict
        A sentence each on where the Sun and the potential come from.
    storage_options : mapping or None
        Passed to fsspec for remote files.
    """

    settings: dict[str, Any]
    trial: Config
    galaxy: Galaxy | None
    potential_object: Any
    potential_file: Config | None
    sources: dict[str, str]
    storage_options: StorageOptions

    @classmethod
    def of(
        cls, potential: Any, overrides: Overrides, storage_options: StorageOptions, reference: Config | None = None
    ) -> BaseSettings:
        """Check every setting now, so that a typo does not wait for the end of the work.

        `potential` is a galpy name or object, a cluster's name or a stream file. `reference` supplies the Sun, and
        the potential if that is None.
        """
        settings, galaxy, file = parse_overrides(overrides), None, None
        if potential is None and reference is not None:
            file = reference
        elif not is_path(potential):
            galaxy = Galaxy.from_object(potential)
        elif not _is_galpy_name(str(potential)):
            is_predicted = is_name(potential) and not preset_of(str(potential))
            file = load_config(DEFAULT_REFERENCE if is_predicted else potential, storage_options=storage_options)

        values = _placeholders() | {"sun": reference.sun.model_dump() if reference else {}}
        if file is not None:
            values["potential"] = file.potential.model_dump(exclude_none=True)
        else:
            values["potential"] = {"fingerprint": galaxy.fingerprint} if galaxy else {"name": str(potential)}
        trial = validate_config(values, settings)
        sources = {
            "sun": f"As for {reference.name}." if reference else "The package's default.",
            "potential": f"As for {file.name}." if file else "As given.",
        }
        galaxy = galaxy if trial.potential.fingerprint else None
        return cls(settings, trial, galaxy, potential if galaxy else None, file, sources, storage_options)

    def is_set(self, key: str) -> bool:
        """Whether the user gave a value for 'section.key', by itself or within the whole section."""
        section, _, name = key.partition(".")
        whole = self.settings.get(section)
        return self.settings.get(key) is not None or (isinstance(whole, Mapping) and name in whole)

    def orbiting(self, cluster: Mapping[str, float], galaxy: Galaxy | None = None) -> OrbitingCluster:
        """Put a cluster in this Galaxy, after applying the user's settings to it. `galaxy` saves building it again."""
        config = validate_config(config_values(self.trial) | {"cluster": cluster}, self._settings_of("cluster"))
        return OrbitingCluster(config.cluster, config.sun, config.potential, galaxy or self.galaxy)

    def _settings_of(self, section: str) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if key.split(".")[0] == section}


def _is_galpy_name(text: str) -> bool:
    return text.isalnum() and not is_name(text) and not Location.of(text).exists()


def _placeholders() -> dict[str, Any]:
    """Valid values for the sections that are not yet known, with every optional part that a setting could name."""
    preset = config_values(load_config(DEFAULT_REFERENCE))
    history = {"lookback_myr": [0, 1], "mass_msun": [1, 2]}
    return {
        **{key: preset[key] for key in ("name", "cluster", "window")},
        "model": preset["model"] | {"axes": None, "mass_history": history},
        "population": {"metallicity": DEFAULT_METALLICITY},
    }
