"""Every constant of dt: auto is needed: ten times looser, it spoils a result."""

from functools import partial
from numbers import Real

import pytest

from dkrun.errors import Diverged
from dkrun.solvers.fields import chebyshev
from dkrun.solvers.stepping import (
    bounds,
    clock,
    field_bounds,
    particle_bounds,
    reaction_bounds,
    spectral_bounds,
    time_variation,
    trial_jumps,
)
from tests.physics import field_checks as run
from tests.physics import particle_checks

#: For each constant, the factor that lengthens the steps, and a run that notices it.
CHECKS = {
    (field_bounds, "_GAUSSIAN_SAFETY"): (10, partial(run.ideal_gas, "finite_volume")),
    (field_bounds, "PUBLISHED_SAFETY"): (10, run.published_gas),
    (field_bounds, "_LATTICE_SAFETY"): (10, partial(run.ideal_gas, "lattice")),
    # Euler's noise adds z/(2 − 2z) to a wave's variance, for z = D·k²·dt up to 0.2: 7% in a cell.
    (field_bounds, "_LOCAL_LATTICE_SAFETY"): (10, partial(run.crowded_gas, "lattice", 0.07)),
    (field_bounds, "STIFFNESS_STEPS"): (10, run.stiffening_diffusivity),
    (field_bounds, "_NON_RECIPROCAL_WEIGHT"): (0.1, run.driven_species),
    (field_bounds, "_LEAST_DAMPING"): (10, run.chasing_species),
    (field_bounds, "_INTERACTION_STEP"): (10, partial(run.repelling_gas, "lattice", 0.05)),
    (field_bounds, "_FLOW_STEP"): (10, partial(run.carried_wave, 0.5)),
    (field_bounds, "_SHORTEST_FLOW_STEP"): (10, partial(run.carried_wave, 0.75)),
    (field_bounds, "_SENSING_STEP"): (10, run.sensing_swimmers),
    (field_bounds, "_DECAY_STEP"): (10, run.fast_tumbling),
    (field_bounds, "_COURANT"): (10, run.swimmers_that_never_turn),
    (field_bounds, "_DAMPING"): (10, partial(run.free_swimmers, 1 / 16)),
    (field_bounds, "_LEAST_COURANT"): (10, partial(run.free_swimmers, 1 / 48)),
    (field_bounds, "_TURNING_STEP"): (10, run.tumbling_on_the_lattice),
    (field_bounds, "_FLIGHT_STEP"): (10, run.flights_from_a_source),
    (field_bounds, "_KERNEL_STEP"): (10, run.kernel_gas),
    (field_bounds, "_TYPICAL_REACH"): (10, run.rough_start_implicit),
    (field_bounds, "_LONGEST_REACH"): (10, run.rough_start_in_a_void),
    (spectral_bounds, "_SAFETY"): (10, partial(run.crowded_gas, "spectral", 0)),
    (spectral_bounds, "_IMPLICIT_REACH"): (10, run.rough_start_spectral),
    (spectral_bounds, "_PAIR_STEP"): (10, run.repelled_wave),
    (spectral_bounds, "_EULER_PAIR_STEP"): (10, partial(run.repelling_gas, "published", 0.025)),
    (spectral_bounds, "_DRIFT_STEP"): (10, run.deep_cluster),
    (spectral_bounds, "_EXTERNAL_STEP"): (10, run.relaxation_in_a_well),
    (spectral_bounds, "_KEPT_STEPS"): (10, run.collapse),
    (chebyshev, "_OF_CHANGE"): (10, partial(run.small_cycles, 1e-3)),
    (chebyshev, "_OF_PATTERN"): (10, partial(run.small_cycles, 3e-4, "1 + cos(2*pi*x)/2")),
    (chebyshev, "_OF_MEAN"): (10, partial(run.small_cycles, 1e-10)),
    (chebyshev, "_REACH"): (10, run.smooth_decay),
    (reaction_bounds, "_MASS_STEP"): (10, partial(run.large_cycles, 0.25)),
    (reaction_bounds, "_MINOR"): (10, partial(run.large_cycles, 0.04)),
    (reaction_bounds, "EVENTS"): (10, particle_checks.source_and_decay),
    (reaction_bounds, "_CHANGE"): (10, particle_checks.long_growth),
    (clock, "FEWEST_STEPS"): (0.1, particle_checks.close_samples),
    (time_variation, "_OF_RANGE"): (10, particle_checks.shaken_trap),
    (time_variation, "_OF_SIZE"): (10, particle_checks.rising_diffusivity),
    (trial_jumps, "_DECORRELATION"): (10, particle_checks.weak_potential),
    (trial_jumps, "_MARGIN"): (0.1, particle_checks.thin_barrier),
    (trial_jumps, "FINEST_CELL"): (10, particle_checks.jump_at_the_seam),
    (particle_bounds, "SECOND_ORDER"): (10, particle_checks.harmonic_trap),
    (particle_bounds, "FIRST_ORDER"): (10, particle_checks.wavy_speed),
    (particle_bounds, "_CELL_STEP"): (10, particle_checks.crowded_cells),
    (particle_bounds, "_KERNEL_STEP"): (
        10,
        partial(particle_checks.under_a_fixed_pattern, 4, 0.004),
    ),
    (particle_bounds, "FULL_GAIN"): (10, partial(particle_checks.under_a_fixed_pattern, 1, 0.01)),
    (particle_bounds, "_MOST_STRETCH"): (10, particle_checks.repelling_gas),
    (particle_bounds, "_OPEN_STEP"): (10, particle_checks.source_between_open_walls),
    (particle_bounds, "_HELD_TIME"): (10, particle_checks.kernel_gas),
}
SLOW = {"_KERNEL_STEP", "FULL_GAIN", "_HELD_TIME", "_MARGIN", "FINEST_CELL"}
#: These are no tolerances. They say how much work goes into a step or into a measurement.
UNCHECKED = {
    (chebyshev, "_MOST_STAGES"),
    (particle_bounds, "KEPT_STEPS"),
    (particle_bounds, "_HELD_STEPS"),
    (trial_jumps, "PROBES"),
    (time_variation, "_PAST"),
}


@pytest.mark.parametrize(
    ("module", "name"),
    [pytest.param(*key, marks=[pytest.mark.validate] * (key[1] in SLOW)) for key in CHECKS],
    ids=lambda each: getattr(each, "__name__", each).split(".")[-1],
)
def test_a_constant_is_tight_enough_and_ten_times_looser_is_not(module, name, monkeypatch):
    factor, check = CHECKS[module, name]
    assert check()
    monkeypatch.setattr(module, name, factor * getattr(module, name))
    try:
        agrees = check()
    except Diverged:
        agrees = False
    assert not agrees


@pytest.mark.parametrize(
    "module",
    [
        field_bounds,
        spectral_bounds,
        chebyshev,
        particle_bounds,
        reaction_bounds,
        time_variation,
        trial_jumps,
    ],
)
def test_every_constant_has_a_check(module):
    numbers = {name for name, value in vars(module).items() if isinstance(value, Real)}
    listed = {name for owner, name in [*CHECKS, *UNCHECKED] if owner is module}
    assert numbers - vars(bounds).keys() == listed  # What `bounds` exports are indices.
