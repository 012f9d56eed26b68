"""A 3 Gyr stream of M68 by direct orbits, against the sprays of gala and StreaMAX at equal accuracy.

All three run in the paper's disc and halo, since StreaMAX has no bulge to go with them. Each code gets its cheapest
setting that keeps the same stars within 0.05° of galpy's orbits in the median. Rates are per second of CPU time, and
leave out compiling.
"""

import os
import time
import warnings
from collections.abc import Callable

import astropy.units as u
import numpy as np
from common import show

from streamdask import Stream
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.stream import parts_of

AGE, ACCURACY_DEG, STARS = 3000.0, 0.05, 6000
STEP_COUNTS = (500, 750, 1000, 1500, 2000, 3000, 6000)
os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX looks for accelerators, some of them over the network
warnings.simplefilter("ignore")

paper = Stream.load("m68").config.potential
galaxy = {"components": {"disc": paper.components["disc"]}, "halo": paper.halo.model_dump()}
structure = {"cluster.half_mass_radius_pc": 7.3, "cluster.relaxation_time_myr": 3020}
stream = Stream.load("m68", {"model.engine": "orbits", "potential": galaxy} | structure)
orbiting, source = parts_of(stream).orbiting, parts_of(stream).engine.source(AGE)
halo_mass = 4 * np.pi * paper.halo.density_msun_kpc3 * paper.halo.scale_radius_kpc**3

tested = source.strip(np.random.default_rng(1), 60)
starts, ages = source.stripping.starts(tested), tested["stripping_age"]
by_galpy = orbiting.observer.to_sky(orbiting.galaxy.galpy.advance(starts, -ages, 0.0))


def error_deg(points: np.ndarray) -> float:
    sky = orbiting.observer.to_sky(np.asarray(points, float))
    return float(np.median(separation_deg(direction(*sky[:2]), direction(*by_galpy[:2]))))


def rate(spray: Callable[[], int]) -> float:
    rates = []
    for _ in range(3):
        start = time.process_time()
        rates.append(spray() / (time.process_time() - start))
    return max(rates)


def with_gala(leapfrog: bool) -> tuple[float, float]:
    import gala.dynamics as dynamics
    import gala.integrate as integrate
    import gala.potential as potential
    from gala.units import galactic

    disc = potential.MiyamotoNagaiPotential(m=6.8e10, a=3, b=0.28, units=galactic)
    hamiltonian = potential.Hamiltonian(disc + potential.NFWPotential(m=halo_mass, r_s=16, units=galactic))
    integrator = integrate.LeapfrogIntegrator if leapfrog else integrate.DOPRI853Integrator

    def error_at(steps: int) -> float:
        orbits = [
            hamiltonian.integrate_orbit(
                start, t=np.linspace(-age, 0, 2 + int(steps * age / AGE)), Integrator=integrator
            )
            for start, age in zip(starts, ages, strict=True)
        ]
        return error_deg([orbit[-1].w(galactic).ravel() for orbit in orbits])

    steps = next(steps for steps in STEP_COUNTS if error_at(steps) <= ACCURACY_DEG)
    cluster = dynamics.PhaseSpacePosition(orbiting.point[:3] * u.kpc, orbiting.point[3:] * u.kpc / u.Myr)
    generator = dynamics.MockStreamGenerator(dynamics.FardalStreamDF(gala_modified=True), hamiltonian)
    settings = {
        "dt": -AGE / steps,
        "n_steps": steps,
        "n_particles": max(1, STARS // (2 * steps)),
        "Integrator": integrator,
    }
    return rate(lambda: generator.run(cluster, 1.25e5 * u.Msun, **settings)[0].shape[0]), error_at(steps)


def with_streamax() -> tuple[float, float]:
    import jax
    import StreaMAX

    centred = {"x_origin": 0.0, "y_origin": 0.0, "z_origin": 0.0, "dirx": 0.0, "diry": 0.0, "dirz": 1.0}
    host = {
        "NFW_params": {"logM": np.log10(halo_mass), "Rs": 16.0, "a": 1.0, "b": 1.0, "c": 1.0} | centred,
        "MN_params": {"logM": np.log10(6.8e10), "Rs": 3.0, "Hs": 0.28} | centred,
    }
    cluster, per_gyr = {"logM": np.log10(1.25e5), "Rs": 0.0056} | centred, np.repeat([1, 1000], 3)

    def error_at(steps: int) -> float:
        def follow(start: jax.Array, age: jax.Array) -> jax.Array:
            forces = StreaMAX.NFW_MiyamotoNagai_acceleration
            return StreaMAX.integrate_leapfrog_final(start, host, forces, steps, age / steps, unroll=False)[1]

        return error_deg(np.asarray(jax.vmap(follow)(starts * per_gyr, ages / 1000)) / per_gyr)

    steps = next(steps for steps in STEP_COUNTS if error_at(steps) <= ACCURACY_DEG)
    stars = 2 * (steps + 1) * max(1, STARS // (2 * steps))

    def spray() -> int:
        arguments = "DiskNFW", host, "Plummer", cluster, AGE / 1000, 1.0, steps, stars, False
        return len(np.asarray(StreaMAX.generate_stream(orbiting.point * per_gyr, *arguments)[2]))

    return rate(spray), error_at(steps)


ours = rate(lambda: source.to_sky(source.strip(np.random.default_rng(0), STARS)).shape[1])
show("streamdask", f"{ours:,.0f} stars/s, {error_deg(orbiting.observer.from_sky(source.to_sky(tested))):.4f}°")
rivals = {
    "gala, with its default integrator": (lambda: with_gala(leapfrog=False), "; at least 15 ×"),
    "gala, with its leapfrog": (lambda: with_gala(leapfrog=True), ""),
    "StreaMAX": (with_streamax, ""),
}
for name, (measure, target) in rivals.items():
    theirs, error = measure()
    show(name, f"{theirs:,.0f} stars/s, {error:.4f}°", f"ours is {ours / theirs:.0f} ×{target}")
