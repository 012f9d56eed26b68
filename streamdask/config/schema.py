"""The whole stream file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamdask.config.base import Interval, NonNegative, Positive, Section, within
from streamdask.config.cuts import ColourMagnitude, Control, Neighbours, Preselection, Query, Track, Window
from streamdask.config.galaxy import Cluster, GalaxyPrior, Potential, Sun
from streamdask.config.model import Model
from streamdask.config.observation import MassPrior, Population, Survey
from streamdask.config.search import Search
from streamdask.errors import Notice

FORMAT_VERSION = 1
MAX_AGE_MYR = 20_000.0
MAX_GRID_CELLS = 5_000_000


class GridAxes(Section):
    """The ages, and the bins along the stream, at which the grid is computed."""

    max_age_myr: float = Field(default=12_000, gt=0, le=MAX_AGE_MYR)
    age_step_myr: float = Field(default=5, ge=0.5, le=100)
    bins: int = Field(default=150, ge=2, description="the number of bins along the stream, over the whole window")

    @model_validator(mode="after")
    def _is_of_a_sane_size(self) -> Self:
        steps = self.max_age_myr / self.age_step_myr
        if abs(steps - round(steps)) > 1e-6 or steps < 2:
            raise ValueError("max_age_myr must be a whole number of age steps, two or more")
        if steps * self.bins > MAX_GRID_CELLS:
            raise ValueError(f"ages times bins is above the limit of {MAX_GRID_CELLS:,}; take fewer of either")
        return self


class Prior(Section):
    """The priors of the counts' fit. The paper's method always takes a flat prior over the grid's ages."""

    age: Literal["uniform", "log_uniform"] = "uniform"
    age_myr: Annotated[Interval, within(0, 1e6)] | None = Field(default=None, description="by default the grid's range")
    rate: Literal["uniform", "log_uniform"] = "log_uniform"
    stars_per_myr_per_arm: Annotated[Interval, within(1e-12, 1e12)] = (0.01, 1000.0)
    foreground_share: NonNegative = Field(
        default=0.1,
        le=0.5,
        description="the mean share of field stars among those fitted, if there are any; 0 for none",
    )
    chance_of_no_foreground: NonNegative = Field(
        default=0.5, lt=1, description="the prior chance that there are none, unless control strips measure them"
    )
    control_error: Positive = Field(
        default=0.2, le=1, description="the relative error of control strips: the field changes so much over 10°"
    )
    weight_of_probabilities: Positive = Field(
        default=6.0, description="a list's own probabilities fix its purity as well as this many checked stars would"
    )
    trusted_probabilities: Annotated[Interval, within(0, 1)] = Field(
        default=(0.3, 0.65),
        description="with a mean below the first they only rank the stars, and above the second they give the purity",
    )
    completeness: Annotated[Interval, within(0.001, 1)] = Field(
        default=(0.1, 1.0),
        description="uniform, for a list that states none; two published lists of one stream share 42% of their stars",
    )
    completeness_variation: NonNegative = Field(
        default=0.5,
        le=2,
        description="of its logarithm along the stream, and at most 1 less a stated one; a guess that moves age limits",
    )
    chance_of_early_end: NonNegative = Field(
        default=0.5,
        lt=1,
        description="that such a list omits the stars stripped before some time, as a search with a template does",
    )
    earliest_end_myr: Positive = Field(
        default=100.0, description="that time is log-uniform from here; younger stars have hardly left the cluster"
    )
    clumping: NonNegative = Field(
        default=0.3,
        le=2,
        description="the mean of the counts' scatter beyond Poisson's, as in Pal 5's tails; a fixed Galaxy has none",
    )
    limit_likelihood_ratio: Positive = Field(
        default=0.05, lt=1, description="an age is allowed above this share of the greatest likelihood: 2.4σ"
    )


class Membership(Section):
    """How the stream's own stars may lie about the model's ridge. Stars beyond these limits are foreground."""

    max_width_pc: Positive = Field(
        default=400.0,
        description="an envelope's 1σ, and twice a core's; GD-1's cocoon has half that (Valluri et al., 2407.06336)",
    )
    max_dispersion_km_s: Positive = Field(
        default=15.0, description="in each component of velocity; GD-1's cocoon has half that too"
    )
    least_room: tuple[Positive, Positive] = Field(
        default=(5.0, 3.0),
        description="those two limits are at least so many of the model's widths, for a heavy cluster's hot stream",
    )
    least_envelope_ratio: float = Field(
        default=2.0, ge=1, description="an envelope's width on the sky over the core's; a narrower one is more core"
    )
    max_envelope_share: NonNegative = Field(
        default=0.75, lt=1, description="of the members; a stream has a core, and M68's holds over a third"
    )
    max_colour_scatter_mag: Positive = Field(
        default=0.09, description="the largest scatter and shift about the isochrone: three times its usual error"
    )
    foreground_scales: tuple[Positive, Positive, Positive, Positive, Positive, Positive] = Field(
        default=(3.0, 0.5, 2.0, 2.0, 100.0, 0.3),
        description="a weak prior on field stars' scatter, in deg, mas, mas/yr twice, km/s and mag; about the halo's",
    )
    velocity_jitter_km_s: NonNegative = Field(
        default=1.5, description="added to each radial velocity's error, for binaries and the surveys' zero points"
    )
    model_error: Positive = Field(
        default=0.02,
        le=0.5,
        description="the prior's median of the bend, as a share of the distance along the stream, from the bar and LMC",
    )
    model_error_spread: Positive = Field(default=0.7, le=3, description="the deviation of that share's logarithm")
    roughness: NonNegative = Field(
        default=3.5,
        description="multiplies what a linear ridge misses; with 2, the Galaxy's errors were 10% too small in mocks",
    )
    likely_age_myr: NonNegative = Field(
        default=2000.0,
        description="the ridge's age, if the stream could fill its window sooner; its older stars shift the ridge",
    )
    arm_shift: NonNegative = Field(
        default=0.5, description="each arm's 1σ shift on the sky, in widths, since stars' release is not exact"
    )
    ripple: NonNegative = Field(
        default=0.25, description="the ridge's own 1σ ripples, in widths, since it comes from a few stars and pulses"
    )
    age_effect: NonNegative = Field(
        default=0.6, description="of the ridge's shift at each other age that the stream may have, taken as 1σ; a guess"
    )
    arm_shift_km_s: NonNegative = Field(default=1.5, description="the same in each component of velocity")
    parallax_shift_mas: NonNegative = Field(
        default=0.02, description="the error of Gaia's zero point (Lindegren et al. 2021)"
    )
    stars_per_bin: Positive = Field(
        default=8.0, description="in 8 to 24 bins along the stream; coarser ones hide its end, and weaken an age limit"
    )
    max_stars: int = Field(
        default=1200,
        ge=50,
        description="the Galaxy is fitted to so many, evenly along the stream; past that the model's error dominates",
    )


class Mask(Section):
    """A circle of sky that the fit of the field leaves out."""

    name: str
    centre_deg: tuple[float, Annotated[float, within(-90, 90)]] = Field(description="ICRS [ra, dec]")
    radius_deg: Positive = Field(le=30)


class FieldFit(Section):
    """The search for the stream among Gaia's own rows, and the fit of the field beside it."""

    detection_sigma: Positive = Field(default=5.0, description="below this significance there is only an upper limit")
    decoys: int = Field(default=24, ge=8, le=10_000, description="the searches where there is no stream, which set it")
    least_gain: NonNegative = Field(
        default=8.0, description="in ln L, once wider structures are fitted; below it, 4σ, a detection is withdrawn"
    )
    notable_excess: Positive = Field(
        default=0.3, description="of wider structures' stars over the stream's, in the median bin; more is warned of"
    )
    blended_width: Positive = Field(
        default=1.6, description="on such an excess, a stream this much wider than the model's is withdrawn"
    )
    most_excess: Positive = Field(
        default=30.0, description="of the same ratio; past it any stream is withdrawn; passing mocks reach 5"
    )
    half_width_deg: Positive | None = Field(
        default=None,
        le=12,
        description="of the band; by default 2.5σ of the ridge's prior and 8 widths, from 3° to 12°",
    )
    beside_widths: Positive = Field(
        default=3.0,
        le=8,
        description="the field is fitted so far from the ridge; nearer, it takes in the stream",
    )
    colour_error_mag: Positive = Field(
        default=0.04, le=0.5, description="of the isochrone and the dust, before the members' own colours are fitted"
    )
    roughness: NonNegative = Field(
        default=2.0, description="as membership.roughness, for the search, which need only reach the true ridge"
    )
    width_error: Positive = Field(
        default=0.3, description="the prior's deviation of ln(the stream's width over the model's)"
    )
    count_error: NonNegative = Field(
        default=0.15,
        le=1,
        description="added to ln(the stream's stars), for crossing streams and a misplaced ridge; measured on mocks",
    )
    mask_pc: Positive = Field(default=100.0, description="the radius masked about each known cluster: a Jacobi radius")
    masks: tuple[Mask, ...] = Field(default=(), description="further circles; a census masks crossing streams so")
    quality_share: Positive = Field(
        default=0.95,
        le=1,
        description="of members that pass the quality cuts, if the rows were cut before; so do faint distant DR3 stars",
    )
    youngest_for_limit_myr: NonNegative = Field(
        default=1000.0, description="an upper limit holds for older streams; a younger one may not reach the window"
    )


class Trust(Section):
    """Past these limits a result is marked as unreliable."""

    max_map_error_deg: Positive = Field(default=0.2, description="the inverse map's median error on the sky")
    max_map_tail_error_deg: Positive = Field(default=2.0, description="the 99th percentile of that error")
    max_track_miss_deg: Positive = Field(default=1.5, description="the stars' median distance from the model's ridge")
    max_position_misfit: Positive = Field(
        default=1.1, description="the stars' smooth offset from the model's ridge, in widths of the model stream"
    )
    max_motion_misfit: Positive = Field(
        default=2.5, description="the same in proper motion, parallax or radial velocity, from the track"
    )
    min_width_ratio: NonNegative = Field(default=0.9, lt=1, description="the stream's width over the model's")

    max_model_error: Positive = Field(
        default=0.2, description="how far the stars may bend from the fitted stream, as a share of its length"
    )
    max_clumping: Positive = Field(default=1.0, description="the relative scatter of the counts, beyond Poisson's")
    min_prior_p_value: NonNegative = Field(default=1e-3, lt=1, description="of the fitted Galaxy, under its prior")
    max_foreground_share: Positive = Field(default=0.5, le=1, description="of a list, unless its members stand out")
    max_confusion: Positive = Field(
        default=0.15, description="they do if at most this share of them is foreground, by their own probabilities"
    )
    max_stray_share: Positive = Field(
        default=0.15, description="in a fixed Galaxy, of stars over 3σ from the stream's motion; clean mocks have 3%"
    )
    min_stars: NonNegative = Field(default=15, description="with fewer members the prior decides the result")
    min_core_width: NonNegative = Field(
        default=0.5, description="over the model's; a complete member list that is narrower has lost the stream's wings"
    )
    max_constant_mass_loss: Positive = Field(
        default=1.0,
        description="over today's mass, in a result that holds it constant; the first stars were 26% faster",
    )
    max_cluster_mass_msun: Positive = Field(
        default=1e7, description="at the stream's start; ω Cen, the heaviest cluster, has 4 million today"
    )
    max_noise: Positive = Field(
        default=0.05, description="of the age's posterior, in total variation; draws are added until it is reached"
    )
    min_effective_draws: Positive = Field(default=50, description="the effective sample size that they must reach too")

    def check_map(self, median_deg: float, tail_deg: float) -> Notice | None:
        """Warn if an inverse map with these errors is too inaccurate."""
        if median_deg <= self.max_map_error_deg and tail_deg <= self.max_map_tail_error_deg:
            return None
        return Notice(
            "inaccurate_map",
            f"The orbit is too resonant or radial for an accurate map: it misses by {median_deg:.2f}° in the median, "
            f"and {tail_deg:.1f}° at the 99th percentile.",
        )


class Config(Section):
    """All the settings of a stream, by section."""

    format_version: Literal[1] = 1
    name: str
    cluster: Cluster
    sun: Sun = Sun()
    potential: Potential
    model: Model
    population: Population
    survey: Survey = Survey()
    query: Query = Query()
    track: Track = Track()
    window: Window
    preselection: Preselection = Preselection()
    colour_magnitude: ColourMagnitude = ColourMagnitude()
    neighbours: Neighbours = Neighbours()
    control: Control = Control()
    search: Search = Search()
    grid: GridAxes = GridAxes()
    prior: Prior = Prior()
    galaxy_prior: GalaxyPrior = GalaxyPrior()
    mass_prior: MassPrior = MassPrior()
    membership: Membership = Membership()
    field: FieldFit = FieldFit()
    trust: Trust = Trust()
    published: dict[str, float] = Field(default={}, description="values from the literature, which `validate` prints")
