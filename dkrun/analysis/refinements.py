"""How `converge` refines a run, and how far a user must refine it to remove an error."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkrun.analysis.comparison import Refinement
from dkrun.checks.particle_grid import grid_uses
from dkrun.config import Config, Framework
from dkrun.config.timeline import build_timeline
from dkrun.models.equation import Equation
from dkrun.solvers.choice import choose


@dataclass
class Refiner:
    """The changes to a config that refine the run of one framework."""

    config: Config
    framework: Framework
    #: Takes each remark on what is refined and why.
    note: Callable[[str], None]

    def refinements(self, *, resolved: bool) -> Iterator[tuple[Refinement, dict[str, Any]]]:
        """Each with its changes. The grid has a known order only if it has `resolved` the run."""
        kind, equation, _ = choose(self.config, self.framework)
        order = kind.step_order(equation)
        factor = 4 if order == 0.5 else 2
        if order == 0.5:
            self.note("the step's error goes as √dt, so it takes a quarter of the step to halve it")
        yield Refinement("step", factor, order), self._shorter_step(factor)
        if equation.is_active and equation.grid.dimension == 2 and self.framework != "particles":
            more: dict[str, Any] = {"grid.headings": 2 * equation.headings}
            yield (
                Refinement("headings", 2, 2.0),
                more | (self._shorter_step(4) if self.config.time.step_for(self.framework) else {}),
            )
        if self.framework != "deterministic" and equation.counts_in_cells:
            self.note(
                "the grid is part of the model, as particles act on those in their own cell. "
                "Noise has no limit on ever finer grids, so the grid is not refined"
            )
        elif self.framework != "particles" or self._particles_feel_the_grid(equation):
            finer: dict[str, Any] = {"grid.shape": [2 * n for n in self.config.grid.shape]}
            stiffens = self.framework != "particles" or "pair_transform" in equation.uses
            if stiffens and self.config.time.step_for(self.framework):  # To stay stable.
                finer |= self._shorter_step(4)
            # Swimmers that hop from cell to cell have an error of first order.
            order = 1.0 if equation.is_active and kind.whole_particles else kind.grid_order
            known = resolved and self.framework != "particles"
            yield Refinement("grid", 2, order if known else None), finer

    def _particles_feel_the_grid(self, equation: Equation) -> bool:
        """Whether a finer grid would change their run. A note says why, or why not."""
        uses = list(grid_uses(self.config, equation))
        if reasons := [use.reason for use in uses if use.refinable]:
            self.note(f"the grid is refined, as {' and '.join(reasons)}")
        else:
            self.note(
                "the grid is not refined, as their motion does not depend on it. It still sets "
                "the cells and modes on which their density is measured"
            )
        if not all(use.refinable for use in uses):
            self.note("the start is tied to the given cells, so its resolution is not tested")
        return bool(reasons)

    def _shorter_step(self, factor: int) -> dict[str, Any]:
        time = self.config.time
        if not (given := time.step_for(self.framework)):
            return {"time.dt_scale": time.dt_scale / factor}
        longest = float(np.diff(build_timeline(self.config).samples).max())
        return {"time.dt": longest / math.ceil(longest / given * (1 - 1e-9)) / factor}

    def more_samples(self, factor: int) -> dict[str, Any]:
        return {"output.samples": factor * (self.config.output.samples - 1) + 1}

    def remedy(self, refinement: Refinement, excess: float) -> str:
        """What to change in the config, for an error that is `excess` times the tolerance."""
        order = refinement.order or (2 if refinement.what == "grid" else refinement.lowest_order)
        factor = 2 ** math.ceil(math.log2(excess) / order)
        if refinement.what == "headings":
            return f"raise grid.headings to {factor * self.config.grid.heading_count}"
        if refinement.what == "samples":
            ((key, value),) = self.more_samples(factor).items()
            return f"raise {key} to {value}"
        if refinement.what == "grid":
            return f"raise grid.shape to {[factor * n for n in self.config.grid.shape]}"
        ((key, value),) = self._shorter_step(factor).items()
        key += f".{self.framework}" if self.config.time.step_for(self.framework) else ""
        return f"lower {key} to {max(value, 0.002) if 'scale' in key else value:.3g}"
