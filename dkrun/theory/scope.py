"""The terms for which each result of the theory holds, with the variables that they may use.

They are spelled out, so that a term or a variable that is added to the config is unknown here, and
the theory says nothing of a model that has it.
"""

from dkrun.models.equation import Equation, KnownTerms

_POSITION = ("x", "y", "z")
_DENSITIES = ("rho", "rho_G")
_ANY = (*_POSITION, "t", *_DENSITIES)
_INTERACTIONS: KnownTerms = {
    "kernel": ("r",),
    "pair_potential": ("r",),
    "pair_transform": ("k",),
    "nearest_image": (),
}
_SWIMMING: KnownTerms = {"speed": (), "rotational_diffusivity": (), "tumble_rate": ()}

#: Under these a small wave on one species decays at the rate k²·D_c(k).
CLOSED_FORM: KnownTerms = {"species": (), "diffusivity": _DENSITIES, "drift": (), **_INTERACTIONS}
#: Linear theory: the terms in `UniformState._matrices`.
LINEAR: KnownTerms = {
    **CLOSED_FORM,
    **_SWIMMING,
    "speed": _DENSITIES,
    "reactions": _DENSITIES,
    "levy": (),
}

BARENBLATT: KnownTerms = {"species": (), "diffusivity": ("rho",)}
#: Independent Brownian particles: their steady profile, its variance and its relaxation rate.
INDEPENDENT: KnownTerms = {
    "species": (),
    "convention": (),
    **dict.fromkeys(("diffusivity", "external_potential", "drift"), _POSITION),
}
#: Diffusion, and the forces and flows that give it a drift.
DRIFT_DIFFUSION: KnownTerms = {
    **INDEPENDENT,
    **_INTERACTIONS,
    **dict.fromkeys(("diffusivity", "external_potential", "drift"), _ANY),
}
#: The displacement of free particles, which by definition leaves out drifts and reactions.
FREE_DISPLACEMENT: KnownTerms = {
    **DRIFT_DIFFUSION,
    **_SWIMMING,
    "diffusivity": (),
    "reactions": _ANY,
}


def covers(known: KnownTerms, equation: Equation) -> bool:
    """Whether the equation has no terms but the known ones."""
    return not any(equation.terms_beyond(known))


def is_closed(equation: Equation) -> bool:
    """Whether every side of the box is periodic or reflects."""
    return equation.wall_kinds <= {"periodic", "reflecting"}
