"""Whether a run's state is a pattern that can hold defects.

A pattern that grows from noise can freeze with a cluster too few, a dislocation or another
orientation. That needs room for more than one wavelength: a single cluster that fills the box, as
in Kuramoto's model, can only be shifted. The functions here do not look for defects, because the
realizations of a run may happen to have none.
"""

import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.moments import Moments
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import Measured, Observable
from dkrun.observables.state import subject_in_window
from dkrun.theory import linear
from dkrun.theory.fluctuations import chance_level, pattern_wavenumber
from dkrun.theory.uniform import local_state, uniform_state

#: A box with this many wavelengths along its longest side has room for a defect.
_WAVELENGTHS = 1.5
#: A pattern's s(k) is at least this many times that of the uniform state.
_CONTRAST = 3
#: Realizations share one lattice if their mean density has this share of their peak of s(k).
_SHARED = 2 / 3
#: Noise can nucleate a crystal where D_c(k)/D is below this. Model IV's crystal melts at 0.15.
_NEARLY_UNSTABLE = 0.2
#: Terms of t are looked at this often within the averaging window.
_MOMENTS = 12


def can_hold_defects(observable: Observable, measured: Measured) -> bool:
    """Judged by the measured s(k) where the model is alike everywhere, and otherwise by theory."""
    equation, grid = observable.subject.equation, observable.grid
    coupled = (len(equation.species) > 1 or equation.is_active) and not equation.linear
    if not (observable.subject.noisy and (equation.nonlocal_ or coupled)):
        return False
    density = Moments.unpack(measured.total("density")).mean
    equation = subject_in_window(observable, measured).equation
    moments = [equation]
    if equation.changes_in_time:
        timeline = observable.subject.timeline
        times = np.linspace(timeline.samples[timeline.window], timeline.samples[-1], _MOMENTS)
        moments = [equation.held({"t": time}) for time in times.tolist()]
    if not (moments[0].homogeneous and grid.periodic_axes):
        return any(_favours_pattern(each, density) for each in moments)
    structure = observable.in_window(measured, "structure").mean(axis=0)
    shows = any(_shows_pattern(observable, each, structure, density) for each in moments)
    return shows and not _keeps_lattice(observable, measured, structure, density)


def _shows_pattern(
    observable: Observable, equation: Equation, structure: Array, density: Array
) -> bool:
    """Whether s(k) has a peak that no uniform state explains, from waves shorter than the box."""
    subject, grid = observable.subject, observable.grid
    shells, N = shells_of(grid), subject.N or 1
    shell = int(structure.argmax())
    uniform = float(density.mean()) * grid.volume / N
    if (s := linear.structure_function(equation, N, grid)) is not None:
        uniform = max(uniform, shells.average(np.nan_to_num(s))[shell])
    if structure[shell] <= max(_CONTRAST * uniform, chance_level(equation, subject.average)[shell]):
        return False
    wavenumber = float(shells.k[shell])
    # Clusters that merge move the peak to the longest wave, but some realizations may keep several.
    if linear.fastest_growth(equation) > 0:
        wavenumber = max(wavenumber, pattern_wavenumber(equation) or 0.0)
    return wavenumber * max(grid.periodic_part.length) > 2 * math.pi * _WAVELENGTHS


def _keeps_lattice(
    observable: Observable, measured: Measured, structure: Array, density: Array
) -> bool:
    """Whether the realizations started as a perfect crystal, and still have it in the same place.

    Crystals that melted and formed again lie anywhere, so they cancel in the mean density.
    """
    from dkrun.numerics.spectrum import Spectrum  # It loads Numba, which plots must do without.

    if observable.config.initial.kind != "hexagonal":
        return False
    grid, shell = observable.grid, int(structure.argmax())
    if observable.series(measured, "structure")[0].argmax() != shell:
        return False
    shared = shells_of(grid).average(Spectrum(grid).of_density(density).power())
    return bool(shared[shell] > _SHARED * structure[shell])


def _favours_pattern(equation: Equation, density: Array) -> bool:
    """Whether waves shorter than the box could grow, between walls or in an external potential.

    Linear theory is applied where a typical particle is, at the density ⟨ρ²⟩/⟨ρ⟩.
    """
    grid = equation.grid
    least = 2 * math.pi * _WAVELENGTHS / max(grid.length)
    if equation.reactions and (state := uniform_state(equation)):
        wavelength = linear.pattern_wavelength(equation) or math.inf
        return 2 * math.pi / wavelength > least and linear.softest_in_box(state)[1] < 0
    if not density.sum() > 0 or (equation.reactions and not equation.nonlocal_):
        return False
    densest = np.unravel_index(density.argmax(), grid.shape)
    place = [float(x[i]) for x, i in zip(grid.centres(), densest, strict=True)]
    shares = np.array(equation.masses) if equation.mass else np.ones(len(equation.species))
    typical = float(np.sum(density**2) / density.sum())
    if (patch := local_state(equation, place, typical * shares / shares.sum())) is None:
        return True  # No theory can rule a crystal out.
    if grid.walled_axes:
        softness = patch.softness(np.linspace(least, math.pi / min(grid.spacing), 400))
    else:
        softness = patch.softness(grid)[grid.wavenumbers() > least]
    return bool(np.any(softness < _NEARLY_UNSTABLE))
