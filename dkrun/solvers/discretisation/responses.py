"""How strongly the particles' motion responds to the densities, in the present state."""

import numpy as np

from dkrun.config.terms import is_smoothed
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.stepping import particle_bounds
from dkrun.solvers.stepping.trial_jumps import PROBES

#: The gain is measured on up to `PROBES` particles, by raising ρ_G by this share.
_NUDGE = 0.3


class Responses:
    """`measure` fills the store's `responses`. The gain is a share of `FULL_GAIN`, up to 1."""

    def __init__(self, store: ParticleStore) -> None:
        self._store, self._is_full = store, particle_bounds.has_full_gain(store.equation)
        self._wavenumber = particle_bounds.kernel_wavenumber(store.equation)
        #: For each species, the rows of the smoothed densities that its D or its speed reads.
        self._rows = [
            sorted({store.table.rows[n] for n in each.variables if is_smoothed(n)})
            for each in store.equation.species
        ]

    def measure(self) -> None:
        """After the store's `interact`."""
        store = self._store
        if store.sensor:
            store.responses[0] = store.sensor.pair_rate(store.x, store.numbers)
        store.responses[1] = self._is_full
        if any(self._rows) and not self._is_full:
            store.sense()
            with np.errstate(all="ignore"):
                gain = (
                    np.max([self._gain(s) for s in range(len(self._rows))])
                    / particle_bounds.FULL_GAIN
                )
            store.responses[1] = gain if gain < 1 else 1.0

    def _gain(self, s: int) -> float:
        """The rms response of D and of the speed to ln ρ_G, over D, summed over the ρ_G they read.

        Each is raised by a share of at least its mean, as species that are apart may soon meet.
        A change δv in the speed counts as δv/k in D, at the kernel's wavenumber k.
        """
        store, number = self._store, int(self._store.numbers[s])
        if not (number and self._rows[s]):
            return 0.0
        chosen = np.arange(0, number, 1 + number // PROBES)
        x, sensed = store.x[s].take(chosen, axis=1), store.sensed[s].take(chosen, axis=1)
        (D, _, speed), change = store.motion_at(s, x, sensed), 0.0
        for row in self._rows[s]:
            sources, nudged = list(store.table.quantities[row].sources), sensed.copy()
            mean = store.particle * store.numbers[sources].sum() / store.grid.size
            nudged[row] += _NUDGE * np.maximum(sensed[row], mean)
            new_D, _, new_speed = store.motion_at(s, x, nudged)
            changes = np.abs(new_D - D) + np.abs(new_speed - speed) / self._wavenumber
            change += np.sqrt(np.mean(changes**2))
        return float(change / (_NUDGE * D.mean() + 1e-300))
