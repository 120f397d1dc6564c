"""Every constant of dt: auto is needed: ten times looser, it spoils a result."""

import sys
from functools import partial
from numbers import Real

import pytest

from dkrun.errors import Diverged
from dkrun.solvers.discretisation import responses
from dkrun.solvers.fields import chebyshev
from dkrun.solvers.processes.motion import probes
from dkrun.solvers.stepping import (
    bounds,
    clock,
    current_bounds,
    field_bounds,
    particle_bounds,
    reaction_bounds,
    spectral_bounds,
    time_variation,
    trial_jumps,
)
from tests.physics import current_checks, particle_checks
from tests.physics import field_checks as run


def pulse(half_width, duration):
    """It is local in space and time, and has no part that depends on only one of them."""
    source = f"(abs(x - 0.3 - t/100) < {half_width})*(abs(t - 5 - x) < {duration / 2})"
    return partial(particle_checks.delivers, source, 2 * half_width * duration / 0.99)


def flash():
    """It is brief, and lights a quarter of the box."""
    source = "(abs(x + t/1e6 - 0.25) < 0.125)*(abs(t - 5.23 - x/1000) < 0.003)"
    return particle_checks.delivers(source, 0.25 * 0.006)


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
    (spectral_bounds, "_KEPT_FOLDS"): (10, run.sudden_synchrony),
    (spectral_bounds, "_LEAST_CROSSING"): (10, run.ripples_in_a_well),
    (chebyshev, "_OF_CHANGE"): (10, partial(run.small_cycles, 1e-3)),
    (chebyshev, "_OF_PATTERN"): (10, partial(run.small_cycles, 3e-4, "1 + cos(2*pi*x)/2")),
    (chebyshev, "_OF_MEAN"): (10, partial(run.small_cycles, 1e-10)),
    (chebyshev, "_REACH"): (10, run.smooth_decay),
    (reaction_bounds, "_MASS_STEP"): (10, partial(run.large_cycles, 0.25)),
    (reaction_bounds, "_MINOR"): (10, partial(run.large_cycles, 0.04)),
    (reaction_bounds, "EVENTS"): (10, particle_checks.source_and_decay),
    (reaction_bounds, "_CHANGE"): (10, particle_checks.long_growth),
    (reaction_bounds, "_PARTING"): (0.1, particle_checks.annihilation),
    (bounds, "GROWTH"): (10, particle_checks.thin_barrier),
    (probes, "_MOST_VARIED"): (10, particle_checks.sudden_trap),
    (clock, "FEWEST_STEPS"): (0.1, particle_checks.close_samples),
    (time_variation, "_OF_RANGE"): (10, particle_checks.shaken_trap),
    (time_variation, "_OF_SIZE"): (10, particle_checks.rising_diffusivity),
    (time_variation, "_POINTS"): (0.1, pulse(0.005, 0.2)),
    (time_variation, "_MOMENTS"): (0.1, pulse(0.02, 0.2)),
    (time_variation, "_FEW_POINTS"): (0.25, flash),
    (time_variation, "_MANY_MOMENTS"): (0.1, flash),
    (trial_jumps, "PROBES"): (0.1, particle_checks.few_in_a_stiff_trap),
    (trial_jumps, "_THIN_LAYER"): (10, particle_checks.fine_ripples),
    (trial_jumps, "_LAYER_ERROR"): (10, particle_checks.layer_at_a_wall),
    (trial_jumps, "_PROFILE_ERROR"): (10, particle_checks.height_above_a_wall),
    (trial_jumps, "_PHASE_ERROR"): (10, particle_checks.ten_turns),
    (trial_jumps, "_HELD_DECORRELATION"): (10, particle_checks.weak_wave_in_the_diffusivity),
    (trial_jumps, "_WEAK"): (10, particle_checks.weak_wave_in_the_diffusivity),
    (trial_jumps, "_DECORRELATION"): (10, particle_checks.weak_potential),
    (trial_jumps, "_MARGIN"): (0.1, particle_checks.thin_barrier),
    (trial_jumps, "FINEST_CELL"): (10, particle_checks.jump_at_the_seam),
    (particle_bounds, "SECOND_ORDER"): (10, particle_checks.harmonic_trap),
    (particle_bounds, "FIRST_ORDER"): (10, particle_checks.wavy_speed),
    (particle_bounds, "KEPT_STEPS"): (10, particle_checks.cloud_in_a_trap),
    (particle_bounds, "_PAIR_STEP"): (10, particle_checks.harmonic_pairs),
    (particle_bounds, "_WEAK_PAIR_REACH"): (10, particle_checks.weak_pair_force),
    (particle_bounds, "_MOST_SPREAD"): (10, particle_checks.rare_fast_particles),
    (particle_bounds, "_SWIMMING_STEP"): (10, particle_checks.swimmers_under_a_kernel),
    (particle_bounds, "_CELL_WAVENUMBER"): (0.1, particle_checks.swimmers_among_counts),
    (particle_bounds, "_HELD_STEPS"): (10, particle_checks.lone_particle),
    (particle_bounds, "_CELL_STEP"): (10, particle_checks.crowded_cells),
    (particle_bounds, "_KERNEL_STEP"): (
        10,
        partial(particle_checks.under_a_fixed_pattern, 4, 0.004),
    ),
    (particle_bounds, "FULL_GAIN"): (10, partial(particle_checks.under_a_fixed_pattern, 1, 0.01)),
    (particle_bounds, "_MOST_STRETCH"): (10, particle_checks.repelling_gas),
    (particle_bounds, "_OPEN_STEP"): (10, particle_checks.source_between_open_walls),
    (particle_bounds, "_HELD_TIME"): (10, particle_checks.kernel_gas),
    (current_bounds, "_OF_VECTOR"): (10, current_checks.along_a_wave),
    (current_bounds, "_OF_CELL"): (10, current_checks.flow_along_a_wall),
    (current_bounds, "_OF_OPEN_SIDE"): (10, current_checks.through_a_slab),
    (current_bounds, "_WITH_CURL"): (10, current_checks.round_a_trap),
}
SLOW = {
    *("_KERNEL_STEP", "FULL_GAIN", "_HELD_TIME", "_MARGIN", "FINEST_CELL"),
    *("_HELD_DECORRELATION", "_WEAK", "_PARTING", "_SWIMMING_STEP", "GROWTH"),
}
#: These are no tolerances, and no result gets worse with them.
UNCHECKED = {
    # The error control judges a step of any number of stages.
    (chebyshev, "_MOST_STAGES"),
    # Probes that wait for longer look further ahead.
    (probes, "_COST"),
    (probes, "_LONGEST_WAIT"),
    # The increment of a difference quotient.
    (responses, "_NUDGE"),
}
#: Slots in an array.
INDICES = {"OUTPUT_TIMES", "GIVEN", "STABILITY", "_DUE", "_WAIT", "_VARIED", "_FOUND", "_RESULTS"}


def holders(module, name):
    """The modules that have this constant: its own, and those that import it."""
    if name.startswith("_"):
        return [module]
    ours = (each for key, each in list(sys.modules.items()) if key.startswith("dkrun.solvers"))
    return [each for each in ours if vars(each).get(name) == getattr(module, name)]


@pytest.mark.parametrize(
    ("module", "name"),
    [pytest.param(*key, marks=[pytest.mark.validate] * (key[1] in SLOW)) for key in CHECKS],
    ids=lambda each: getattr(each, "__name__", each).split(".")[-1],
)
def test_a_constant_is_tight_enough_and_ten_times_looser_is_not(module, name, monkeypatch):
    factor, check = CHECKS[module, name]
    assert check()  # This also compiles the kernels, which keep the constants that they have seen.
    value = getattr(module, name)
    for each in holders(module, name):
        monkeypatch.setattr(each, name, type(value)(factor * value))
    try:
        agrees = check()
    except Diverged:
        agrees = False
    assert not agrees


@pytest.mark.parametrize(
    "module",
    dict.fromkeys(owner for owner, _ in [*CHECKS, *UNCHECKED] if owner is not clock),
    ids=lambda module: module.__name__.split(".")[-1],
)
def test_every_constant_has_a_check(module):
    numbers = {name for name, value in vars(module).items() if isinstance(value, Real)}
    listed = {name for owner, name in [*CHECKS, *UNCHECKED] if module in holders(owner, name)}
    assert numbers - INDICES - {"inf"} == listed
