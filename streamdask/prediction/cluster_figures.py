"""One cluster's figures. Each is from the user's tables, or else its preset, or else the package's table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamdask.config.cluster_names import suggestion
from streamdask.config.galaxy import Cluster
from streamdask.config.schema import Config
from streamdask.errors import StreamdaskError
from streamdask.io.stream_file import LIST_OF_NAMES, load_config, preset_of
from streamdask.prediction.base_settings import BaseSettings
from streamdask.prediction.cluster_table import PLACE_AND_MASS, ClusterTable
from streamdask.prediction.file_sections import Sections, Sourced, rounded
from streamdask.survey.known_clusters import KnownCluster, all_clusters, cluster_at, cluster_named, known_clusters

_CLUSTER_SOURCE = "Vasiliev & Baumgardt 2021 and Baumgardt et al.'s catalogue"
_METALLICITY_SOURCE = "the Local Volume Database (Pace)"
# The figure whose error each width of `galaxy_prior` is.
_WIDTHS = {
    "cluster_distance": "distance_kpc",
    "cluster_mass": "mass_msun",
    "cluster_proper_motion_mas_yr": "pmra_mas_yr",
    "cluster_radial_velocity_km_s": "radial_velocity_km_s",
}


@dataclass(frozen=True)
class ClusterFigures:
    """What is known of the cluster that the user called `asked`. `table` is the user's own, and may be empty."""

    asked: str
    table: ClusterTable

    @cached_property
    def is_listed(self) -> bool:
        return self.table.find(self.asked) is not None

    @cached_property
    def preset(self) -> Config | None:
        preset = preset_of(self.asked)
        return load_config(preset) if preset else None

    @cached_property
    def known(self) -> KnownCluster | None:
        return cluster_named(self.preset.name if self.preset else self.asked)

    @cached_property
    def name(self) -> str:
        """The name as the first source that has the cluster spells it. An unknown cluster is refused."""
        if self.is_listed:
            return self.table.cluster(self.asked)[0]
        if found := self.preset or self.known:
            return found.name
        hint = suggestion(self.asked, [*known_clusters()[0], *reversed(self.table.all_names)])
        if self.table.is_given:
            raise StreamdaskError(
                f"There is no cluster '{self.asked}' in {self.table.label}, or among the known ones. {hint}"
            )
        raise StreamdaskError(
            f"There is no known cluster '{self.asked}'. {hint} {LIST_OF_NAMES} "
            "For another, name a table with --clusters."
        )

    def cluster(self, base: BaseSettings) -> tuple[str, Sourced]:
        """The cluster's name, and the values of its section. Those that the user has set may be missing."""
        required = [key for key, field in Cluster.model_fields.items() if field.is_required()]
        needed = [key for key in required if not base.is_set(f"cluster.{key}")]
        if not (needed or self.is_listed or self.known):
            return self.asked, Sourced({}, "From the settings.")
        name, listed = self.name, self._listed_values
        rest = {key: value for key, value in self._own_values.items() if key not in listed}
        if any(self._is_users(key, base) for key in ("mass_msun", "half_mass_radius_pc")):
            rest.pop("relaxation_time_myr", None)  # It belongs to another mass and radius.
        if missing := [key for key in needed if key not in listed | rest]:
            place = self.table.label if self.is_listed else "the published tables"
            raise StreamdaskError(
                f"There is no {missing[0]} for {name} in {place}. Give --set cluster.{missing[0]}=VALUE."
            )
        return name, Sourced(rest | listed, f"From {self._sources(listed, rest)}.")

    def prior_section(self, base: BaseSettings) -> Sections:
        """How well the cluster is known. An error is never taken for a value that comes from another source."""
        listed = self.table.uncertainties(self.asked, self._own_values) if self.is_listed else {}
        rest = {
            width: value
            for width, value in self._own_widths.items()
            if width not in listed and not self._is_users(_WIDTHS[width], base)
        }
        source = f"The cluster's errors are from {self._sources(listed, rest)}."
        return {"galaxy_prior": Sourced(rounded(rest | listed, 3), source)} if listed or rest else {}

    def published_section(self) -> Sections:
        """The further figures in which the user's table differs from the package's, for `published_figures`."""
        usual, listed = self.known.figures if self.known else {}, dict(self._further_figures)
        listed.pop("metallicity", None)  # The section `population` holds it.
        if "mass_msun" in self._listed_values and (listed or usual):
            listed["mass_msun"] = self._listed_values["mass_msun"]
        own = {key: each for key, each in listed.items() if not math.isclose(each, usual.get(key, math.nan))}
        return {"published": Sourced(own, f"From {self.table.label}.")} if own else {}

    def metallicity(self, metallicities: ClusterTable) -> Sourced | None:
        if metallicities.is_given and (listed := metallicities.metallicity(self.asked)) is not None:
            return Sourced(listed, f"from {metallicities.label}")
        if "metallicity" in self._further_figures:
            return Sourced(self._further_figures["metallicity"], f"from {self.table.label}")
        if self.preset:
            return Sourced(self.preset.population.metallicity, f"from the preset of {self.preset.name}")
        if self.known and self.known.metallicity is not None:
            return Sourced(self.known.metallicity, f"from {_METALLICITY_SOURCE}")
        return None

    def mass_function_slope(self) -> Sourced:
        if self.is_listed and (listed := self.table.mass_function_slope(self.asked)) is not None:
            return Sourced(listed, f"the cluster's own today, from {self.table.label}")
        if self.known and self.known.mass_function_slope is not None:
            return Sourced(self.known.mass_function_slope, "the cluster's own today, from Baumgardt et al.'s catalogue")
        raise StreamdaskError(
            f"No mass-function slope is known for {self.asked}. Give one in a column 'MF' of --clusters, or leave out "
            "--mass-function."
        )

    @property
    def age_gyr(self) -> float | None:
        return self._further_figures.get("age_gyr", self.known.age_gyr if self.known else None)

    def others(self, cluster: Cluster) -> list[tuple[str, dict[str, float]]]:
        """The name, place and mass of every other cluster that has them."""
        own = (self.known, cluster_at(cluster.ra_deg, cluster.dec_deg))
        unlisted = {each.name: each.figures for each in all_clusters() if each not in own}
        others = []
        for name, values in self.table.others(self.asked):
            known = cluster_named(name)
            others.append((name, unlisted.pop(known.name, {}) | values if known else values))
        return [
            (name, {key: values[key] for key in PLACE_AND_MASS})
            for name, values in [*others, *unlisted.items()]
            if values.keys() >= set(PLACE_AND_MASS)
        ]

    def _is_users(self, key: str, base: BaseSettings) -> bool:
        """Whether a value of the section `cluster` comes from the user's table or settings."""
        return key in self._listed_values or base.is_set(f"cluster.{key}")

    @cached_property
    def _listed_values(self) -> dict[str, float]:
        return self.table.cluster(self.asked)[1] if self.is_listed else {}

    @cached_property
    def _further_figures(self) -> dict[str, float]:
        return self.table.further_figures(self.asked) if self.is_listed else {}

    @cached_property
    def _own_values(self) -> dict[str, float]:
        """The section `cluster` as the package knows it."""
        figures = self.known.figures if self.known else {}
        if self.preset:
            figures = self.preset.published | self.preset.cluster.model_dump(exclude_none=True)
        return {key: value for key, value in figures.items() if key in Cluster.model_fields}

    @cached_property
    def _own_widths(self) -> dict[str, Any]:
        if self.preset:
            return {width: getattr(self.preset.galaxy_prior, width) for width in _WIDTHS}
        if (known := self.known) is None:
            return {}
        motions = [known.pmra_error_mas_yr, known.pmdec_error_mas_yr]
        widths = {
            "cluster_distance": known.distance_error_kpc and known.distance_error_kpc / known.distance_kpc,
            "cluster_mass": known.mass_error_msun and known.mass_msun and known.mass_error_msun / known.mass_msun,
            "cluster_proper_motion_mas_yr": all(motions) and motions,
            "cluster_radial_velocity_km_s": known.radial_velocity_error_km_s,
        }
        return {width: value for width, value in widths.items() if value}

    def _sources(self, listed: dict[str, Any], rest: dict[str, Any]) -> str:
        own = f"the preset of {self.preset.name}" if self.preset else _CLUSTER_SOURCE
        if listed and rest:
            return f"{self.table.label}, with {', '.join(rest)} from {own}"
        return self.table.label if listed else own
