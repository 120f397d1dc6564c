"""An example of every term for every solver, made from what the config and the solvers declare.

A term that is added to `config.terms.Terms` and to a solver's abilities appears here by itself.
Only its units cannot be guessed, and the tests fail until `UNITS` has them.

Formulas are templates, in which {x} stands for the variable x. So one model can be written out in
other units, or in mirrored coordinates.
"""

import re
import typing
from typing import NamedTuple

import numpy as np
import pytest

import dkrun
from dkrun.config.terms import FORMULAS, Levy, Terms
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.currents import Counted
from dkrun.numerics.grid import Grid
from dkrun.runner import api
from dkrun.solvers import choice
from tests.systems import SIGMAS

#: Each term's powers of length and of time, in two dimensions.
UNITS = {
    "diffusivity": (2, -1),
    "kernel": (0, 0),
    "pair_potential": (2, -1),
    "pair_transform": (4, -1),
    "external_potential": (2, -1),
    "drift": (1, -1),
    "speed": (1, -1),
    "rotational_diffusivity": (0, -1),
    "tumble_rate": (0, -1),
    "levy": (1.5, -1),
    "reactions": (0, -1),
}
#: How a term depends on each variable, in a box of 1 by 0.75. None of them has a symmetry.
SHAPES = {
    "x": "(1 + 0.3*sin(2*pi*{x} + 0.4))",
    "y": "(1 + 0.2*cos(2*pi*{y}/0.75 + 1))",
    "t": "(1 + 0.5*sin(20*{t}))",
    "rho": "(0.8 + 0.2*{rho})",
    "rho_G": "(0.8 + 0.2*{rho_G})",
    "r": "exp(-({r}/0.14)**2)",
    "k": "0.06*exp(-(0.07*{k})**2)",
}
#: Values for the keys that are no formulas, with the terms on which they act.
SETTINGS = {
    "convention": {"convention": "fick", "diffusivity": f"0.2*{SHAPES['x']}"},
    "nearest_image": {"nearest_image": True, "pair_potential": "0.5*exp(-({r}/0.3)**2)"},
    "species": {"species": {"a": {"share": 2}, "b": {"share": 1, "diffusivity": "0.1"}}},
}


class Method(NamedTuple):
    """A solver in one of its frameworks."""

    solver: type
    framework: str

    def __str__(self):
        return f"{self.solver.__name__}-{self.framework}"

    @property
    def terms(self):
        return self.solver.abilities.terms


METHODS = [Method(kind, name) for kind in choice.SOLVERS for name in kind.abilities.schemes]


def example(key, variables, size=1.0, **base):
    """The model `base` plus a term of this size, which depends on these variables."""
    if key not in (*FORMULAS, "reactions"):
        return base | SETTINGS[key]
    if key == "kernel":
        return example("diffusivity", ["rho_G"], size, **base)
    shapes = [SHAPES[name] for name in variables if name in SHAPES]
    text = "*".join([str(size * (0.2 if key == "diffusivity" else 1)), *shapes])
    kinds = typing.get_args(Terms.model_fields[key].annotation) if key in FORMULAS else ()
    if key == "reactions":
        first = next(iter(base.get("species", "A")))
        value = base.get(key, {}) | {f"{first} -> 0": text}
    elif Levy in kinds:
        value = {"index": 1.5, "coefficient": f"0.2*{text}"}
    elif "tuple" in str(kinds):
        x, y = base.get(key, ("0", "0"))
        value = f"{x} + {text}", f"{y} - 0.5*{text}"
    else:
        value = f"{base[key]} + {text}" if key in base else text
    model = base | {key: value}
    if "rho_G" in variables:
        model = {"kernel": SHAPES["r"]} | model
    turns = key in ("rotational_diffusivity", "tumble_rate")
    return {"speed": str(size)} | model if turns else model


class Frame(NamedTuple):
    """The units and coordinates in which a model is written out."""

    metre: float = 1.0
    second: float = 1.0
    origin: tuple = (0.0, 0.0)
    mirrored: bool = False
    swapped: bool = False

    def pair(self, along_x, along_y):
        return [along_y, along_x] if self.swapped else [along_x, along_y]

    def formula(self, template, factor=1.0):
        x, y = (
            f"(({name} - {low})/{self.metre})"
            for name, low in zip(self.pair("x", "y"), self.origin, strict=True)
        )
        text = template.format(
            x=f"(1 - {x})" if self.mirrored else x,
            y=y,
            t=f"(t/{self.second})",
            r=f"(r/{self.metre})",
            k=f"(k*{self.metre})",
            **{name: f"({name}*{self.metre**2})" for name in ("rho", "rho_G", "rho_a")},
        )
        return f"{factor}*({text})"

    def model(self, terms):
        return {key: self._term(key, value) for key, value in terms.items()}

    def _term(self, key, value):
        if key == "species":
            return {name: self.model(own) for name, own in value.items()}
        if key not in (*FORMULAS, "reactions"):
            return value
        factor = self.metre ** UNITS[key][0] * self.second ** UNITS[key][1]
        if isinstance(value, tuple):
            sign = -1 if self.mirrored else 1
            return self.pair(self.formula(value[0], sign * factor), self.formula(value[1], factor))
        if isinstance(value, dict):
            # A source adds a density, and each further reactant divides by one.
            scales = {"0 ->": self.metre**-2, "2 A ": self.metre**2}
            return {
                part: self.formula(text, factor * scales.get(part[:4], 1))
                if isinstance(text, str)
                else text
                for part, text in value.items()
            }
        return self.formula(value, factor)

    def walls(self, low, high):
        low, high = (
            {"reservoir": side / self.metre**2} if isinstance(side, float) else side
            for side in (low, high)
        )
        along_x = [high, low] if self.mirrored else [low, high]
        return dict(zip("xy", self.pair(along_x, "periodic"), strict=True))

    def restored(self, density):
        """A density of this frame in the plain one."""
        density = density.T if self.swapped else density
        return (density[::-1] if self.mirrored else density) * self.metre**2


PLAIN = Frame()
START = "1 + 0.3*cos(2*pi*{x} + 1) + 0.2*sin(2*pi*({x} + {y}/0.75)) + 0.1*cos(2*pi*{y}/0.75)"


def system(method, terms, frame=PLAIN, walls=("periodic",) * 2, start=START, end=0.05, **keys):
    """The config of a small run. Fields get so many particles that their noise is faint."""
    grid = {
        "shape": frame.pair(16, 8),
        "length": frame.pair(frame.metre, 0.75 * frame.metre),
        "origin": frame.pair(*frame.origin),
        "boundary": frame.walls(*walls),
    }
    one_by_one = method.solver.whole_particles and "levy" in terms
    return dkrun.load_config(
        {
            "model": {"name": "custom", **frame.model(terms)},
            "framework": method.framework,
            "scheme": next(iter(method.solver.abilities.schemes[method.framework])),
            "N": 10_000 if method.framework == "particles" else 10 ** (6 if one_by_one else 9),
            "interactions": "mesh",
            "grid": grid,
            "initial": {"kind": "formula", "amounts": "scaled", "density": frame.formula(start)},
            "time": {"end": end * frame.second},
            "output": {"samples": 3, "snapshots": 2},
            "seed": 1,
            **keys,
        }
    )


def takes(method, terms, **keys):
    """Whether the config and the solver both allow this model."""
    try:
        equation = build_equation(system(method, terms, scheme="auto", **keys))
    except InputError:
        return False
    return not any(method.solver.abilities.lacks(equation, None, Counted()))


#: What may differ between two warnings of one kind: species, formulas, numbers and repeats.
_DETAILS = r"( of [abuv])? '.*?'| \(likewise.*|\[.*?\]|[-+\d][-+\d.e]*"


class Outcome(NamedTuple):
    density: np.ndarray
    #: How many particles a cell holds at the density 1; infinite without noise.
    per_cell: float
    #: Without their numbers and formulas.
    warnings: set

    def agrees(self, other, share):
        """Whether each row and column of cells does, to this share and within the shot noise."""
        for axis in 0, 1:
            ours, theirs = self.density.mean(axis), other.density.mean(axis)
            variance = np.abs(ours) * (1 / self.per_cell + 1 / other.per_cell)
            noise = np.sqrt(variance / self.density.shape[axis])
            if np.any(np.abs(ours - theirs) > share * ours.max() + SIGMAS * noise):
                return False
        return True


def outcome(method, config, folder, frame=PLAIN):
    """Of a whole run by this method, whichever `auto` would prefer. For a sweep, of its end."""
    warnings, refined = [], Grid.refined
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "SOLVERS", (method.solver,))
        patch.setattr(api.log, "warning", lambda text, *values: warnings.append(text % values))
        # Looking at each term on a grid of 2¹⁸ points would take most of the time.
        patch.setattr(Grid, "refined", lambda grid, most=0: refined(grid, 2**12))
        run = dkrun.sweep if config.sweep else dkrun.simulate
        with run(config, folder / "run.h5", workers=1, quiet=True, force=True) as result:
            series = result.series[-1]
            density = frame.restored(series["density"][-1])
    return Outcome(
        density,
        np.inf if method.framework == "deterministic" else config.N * 0.75 / density.size,
        {re.sub(_DETAILS, "", text) for text in warnings},
    )
