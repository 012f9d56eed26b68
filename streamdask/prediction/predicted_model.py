"""A cluster's predicted stripping model, and the choice of its engine."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.release_name import release
from streamdask.config.model import Model
from streamdask.config.schema import Config
from streamdask.config.values import config_values
from streamdask.dynamics.frames import orthonormalised
from streamdask.dynamics.local_frame import LocalFrame
from streamdask.errors import Notice, OrbitError
from streamdask.io.cache import cached
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.measurement.stream_parts import Parts
from streamdask.prediction import file_sections
from streamdask.prediction.base_settings import BaseSettings
from streamdask.prediction.file_sections import AXES_DECIMALS, Sections, Sourced
from streamdask.prediction.neighbours import neighbours_of
from streamdask.prediction.window_plan import TrackBuilder, WindowPlan, refuse_if_hidden
from streamdask.stripping.accuracy import untested_live_traits
from streamdask.stripping.escaper_fit import AngleOffsets, fit_escapers
from streamdask.stripping.passage_tides import passages_for
from streamdask.stripping.plummer import Plummer, structure_notices
from streamdask.stripping.scaling import TESTED_MISALIGNMENT_DEG, refuse_misaligned, scale_model, untested_traits

ENGINES = ("auto", "angles", "orbits")

# Nearer the centre the disc and the bulge make most orbits resonant or chaotic, and their Hessian slow to find.
_LEAST_PERICENTRE_KPC = 2.0
# No prediction depends on these parts of a stream file, so a change to them finds it in the cache.
_FOR_THE_FIT = {"name", "survey", "search", "prior", "galaxy_prior", "membership", "field", "published"}


@dataclass(frozen=True)
class Prediction:
    """The predicted sections with their sources, and the warnings about them, as JSON for the cache."""

    text: str


@dataclass(frozen=True)
class Predictor:
    """Makes the sections of a stream file that depend on the engine: the model, and the sky in which to look."""

    base: BaseSettings
    known: Sections  # the sections that are already made
    orbiting: OrbitingCluster
    reference: Config | None  # a stream whose model is scaled, in place of the live cluster
    members: Array | None  # ICRS unit vectors
    others: Sequence[tuple[str, Mapping[str, float]]]  # the other clusters' names, places and masses

    def sections(self, choice: str) -> Sections:
        """Predict for one of ENGINES, or find that in the cache. Warn of what is untested or left out."""
        sections, notices = json.loads(cached(Prediction, self._inputs(choice), lambda: self._predict(choice)).text)
        for code, text in notices:
            Notice(code, text).warn()
        return {name: Sourced(*section) for name, section in sections.items()}

    def _inputs(self, choice: str) -> list[Any]:
        """All that a prediction depends on. Much of the package takes part, so its source counts too."""
        settings = {name: each for name, each in config_values(self.base.trial).items() if name not in _FOR_THE_FIT}
        by_hand = [key for key in self.base.settings if key.split(".")[0] not in _FOR_THE_FIT]
        known = {name: section.value for name, section in self.known.items() if name not in _FOR_THE_FIT}
        reference = self.reference and config_values(self.reference)
        members = None if self.members is None else self.members.tolist()
        reach = self.base.is_set("window.angle_rad")
        return [release(), choice, settings, by_hand, reach, known, reference, members, self.others]

    def _predict(self, choice: str) -> Prediction:
        reason = ""
        if choice == "auto" and self.reference is None:
            try:
                model, plan = self._by_angles_if_accurate()
            except OrbitError as error:
                model, plan = self._by_orbits()
                reason = f" Orbits are followed directly. {str(error).split('. ')[0].rstrip('.')}."
        else:
            model, plan = self._by_orbits() if choice == "orbits" else self._by_angles()
        notices = [(notice.code, notice) for notice in (*self._warnings(model), *plan.notices)]
        method = "by scaling laws" if self.reference else "from a live cluster"
        source = f"Predicted {method}. N_T only sets how rich a mock is; a fit measures it.{reason}"
        sections = file_sections.sky_sections(plan) | file_sections.model_section(model, source)
        return Prediction(json.dumps([sections, notices]))

    def _by_angles(self) -> tuple[Model, WindowPlan]:
        plan = self._plan(TrackBuilder.of_orbit(self.orbiting, _axes_of(self.orbiting)))
        return self._model("angles"), plan

    def _by_angles_if_accurate(self) -> tuple[Model, WindowPlan]:
        """Raise OrbitError at the first sign that the angles engine is inaccurate. The cheapest tests come first."""
        orbiting = self.orbiting
        if (pericentre := orbiting.spherical.pericentre) < _LEAST_PERICENTRE_KPC:
            raise OrbitError(f"The pericentre is only {pericentre:.1f} kpc.")
        if (misalignment := orbiting.tides(_axes_of(orbiting)).misalignment_deg) > TESTED_MISALIGNMENT_DEG:
            raise OrbitError(f"The stream spreads at {misalignment:.0f}° to the cluster's orbit.")
        model, plan = self._by_angles()
        if any(notice.code == "members_lost_overlap" for notice in plan.notices):
            raise OrbitError("The cluster's orbit passes some members twice.")
        # This is the map that later commands use, and they find it in the cache.
        if failure := self.base.trial.trust.check_map(*self._parts(model).engine.sky_error_deg):
            raise OrbitError(failure)
        return model, plan

    def _by_orbits(self) -> tuple[Model, WindowPlan]:
        if self.members is None and self.reference is None:
            refuse_if_hidden(self.orbiting, *file_sections.window_limits(self.base))
        model, orbiting = self._model("orbits"), self.orbiting
        parts = self._parts(model)
        speed = orbiting.orbital_frequencies(parts.config.model).angle_speed
        return model, self._plan(TrackBuilder(orbiting, speed, parts.trace, is_ridge=True))

    def _parts(self, model: Model) -> Parts:
        """Build the stream as it will be written, but for its window, which is not yet known."""
        window = Sourced(self.base.trial.window.model_dump(exclude_none=True), "")
        sections = self.known | file_sections.model_section(model, "") | {"window": window}
        config = file_sections.compose(self.base, "", sections).config
        return Parts(config, self.base.potential_object, self.base.storage_options)

    def _model(self, engine: str) -> Model:
        orbiting = self.orbiting
        model = live_model(orbiting, engine) if self.reference is None else scaled_model(orbiting, self.reference)
        return model.model_copy(update={"engine": engine, "passages": passages_for(orbiting.recent_path)})

    def _plan(self, builder: TrackBuilder) -> WindowPlan:
        neighbours = neighbours_of(self.orbiting, self.others)
        return file_sections.window_plan_for(self.base, builder, self.members, neighbours)

    def _warnings(self, model: Model) -> list[Notice]:
        notices = [] if self.reference else structure_notices(self.orbiting.cluster)
        if model.untested:
            subject = "The scaling laws are" if self.reference else "The live cluster is"
            text = f"{subject} untested at {' and '.join(model.untested)}."
            notices.append(Notice("untested_model", f"{text} Calibrate on an N-body run before you publish an age."))
        return notices


def live_model(orbiting: OrbitingCluster, engine: str) -> Model:
    """Fit the model to the stars that leave a live cluster with this one's mass, radius and relaxation time."""
    spherical = orbiting.spherical
    if engine == "angles":
        orbit = orbiting.orbit
        axes = _axes_of(orbiting)
        refuse_misaligned(orbiting.tides(axes))
        offsets = AngleOffsets.of(orbiting.escapers, orbiting.galaxy, orbit, axes)
        model = fit_escapers(orbiting.escapers, orbit.radial_period, offsets.frequency_per_energy, offsets)
        model = model.model_copy(update={"axes": tuple(map(tuple, axes.tolist()))})
    else:
        model = fit_escapers(orbiting.escapers, spherical.radial_period, spherical.frequency_per_energy)
    cluster, points = Plummer.of(orbiting.cluster), orbiting.escapers.cluster_points
    # Most stars leave near pericentre, so the smallest of their Jacobi radii are those there.
    jacobi_radius = np.quantile(LocalFrame.at(orbiting.galaxy.field, points).jacobi_radius(cluster.mass), 0.02)
    untested = (*untested_live_traits(spherical, cluster, float(jacobi_radius), len(points)), *model.untested)
    source = f"fitted to {len(points):,} stars that left a live cluster"
    return model.model_copy(update={"source": source, "untested": untested})


def scaled_model(orbiting: OrbitingCluster, reference: Config) -> Model:
    """Scale the reference's model to a cluster by the tides at their pericentres."""
    known = OrbitingCluster(reference.cluster, reference.sun, reference.potential)
    pinned = reference.model.axes
    known_axes = known.orbit.principal_axes() if pinned is None else orthonormalised(np.array(pinned))
    tides = orbiting.tides(_axes_of(orbiting))
    model = scale_model(reference.model, known.tides(known_axes), tides)
    source = f"scaled from {reference.name} ({reference.model.source})"
    if untested := tuple(untested_traits(tides, orbiting.cluster.half_mass_radius_pc)):
        source += f"; the laws are untested at {' and '.join(untested)}"
    return model.model_copy(update={"source": source, "untested": untested})


def _axes_of(orbiting: OrbitingCluster) -> Array:
    """The stream's principal axes, as they will be read back from the file."""
    return orthonormalised(orbiting.orbit.principal_axes().round(AXES_DECIMALS))
