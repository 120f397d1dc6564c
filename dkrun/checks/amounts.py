"""Where a start has other amounts than the config or its file gave."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.models.amounts import formula_mass, written_formulas
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.starts.files import file_densities, masses_in_file

#: A mass or a ratio counts as changed when it is off by more than this share.
_NOTICEABLE = 0.01
_REMEDY = (
    "Set `initial.amounts: as_written` to start from these amounts, or `initial.amounts: scaled` "
    "if the scaling is meant"
)


def check_amounts(
    config: Config, equation: Equation, stored: Mapping[str, Array] | None
) -> Iterator[str]:
    """`stored` is what `initial.path` holds."""
    if config.initial.amounts == "as_written":
        return
    if stored:
        yield from _check_file(config, equation, stored)
    elif config.initial.kind == "formula":
        yield from _check_formulas(config, equation)


def _check_formulas(config: Config, equation: Equation) -> Iterator[str]:
    formulas, started = written_formulas(config), _started(equation)
    by_species, written = isinstance(config.initial.density, dict), {}
    for name, term in formulas.items():
        if started[name]:
            written[name] = formula_mass(term, equation.grid) * (1 if by_species else started[name])
        elif by_species and term.expression != 0:
            with contextlib.suppress(InputError):  # It may be unfit, as nothing uses it.
                if not formula_mass(term, equation.grid):
                    continue
            yield (
                f"{name} has a share of 0, so it starts empty and its initial.density is not used. "
                "Give it a share, or remove the shares and set `initial.amounts: as_written`"
            )
    unnamed = [name for name in started if name not in formulas and started[name]]
    if unnamed and not (config.has_shares or _scaling_is_meant(config)):
        yield (
            f"initial.density does not name {', '.join(unnamed)}, but every species gets an equal "
            f"share: the start has {_masses(started, equation)}. {_REMEDY}"
        )
        return
    changed = _differ(written, started, in_ratio=not _sets_a_density(equation))
    if changed and not _scaling_is_meant(config):
        yield (
            f"initial.density has {_masses(written, equation)}, but is scaled to "
            f"{_masses({name: started[name] for name in written}, equation)}. {_REMEDY}"
        )


def _check_file(config: Config, equation: Equation, stored: Mapping[str, Array]) -> Iterator[str]:
    path, started = config.initial.path, _started(equation)
    written = dict(zip(started, masses_in_file(config, equation, stored).tolist(), strict=True))
    total, is_run = sum(written.values()), "length" in stored
    if not equation.conserves_mass:
        if not is_run and abs(total - 1) > 1e-6 and not _scaling_is_meant(config):
            yield (
                f"{path} has a mass of {total:.4g}, not 1. It is kept, as mass is a result here. "
                "`initial.amounts: as_written` says so"
            )
        by_species = len(file_densities(config, equation, stored)) > 1
        if by_species and config.has_shares and _differ(config.shares(), started, in_ratio=True):
            yield f"the start does not follow the shares: {path} has {_masses(written, equation)}"
    elif _scaling_is_meant(config):
        return
    elif _differ(written, started, in_ratio=True):
        yield (
            f"{path} has {_masses(written, equation)}, but is scaled to "
            f"{_masses(started, equation)}. {_REMEDY}"
        )
    elif is_run and abs(total - 1) > 1e-6:
        yield f"{path} has a mass of {total:.4g}. It is scaled to 1. {_REMEDY}"


def _started(equation: Equation) -> dict[str, float]:
    return dict(zip(equation.names, equation.masses, strict=True))


def _sets_a_density(equation: Equation) -> bool:
    """Whether a reservoir or a reaction brings a density of its own to compare the start with.

    If not, N sets the amount, and a formula only the shape.
    """
    return "reservoir" in equation.wall_kinds or any(
        len(each.reactants) != 1 or not each.rate.variables.isdisjoint(equation.densities)
        for each in equation.reactions
    )


def _scaling_is_meant(config: Config) -> bool:
    return "amounts" in config.initial.model_fields_set


def _differ(written: Mapping[str, float], started: Mapping[str, float], *, in_ratio: bool) -> bool:
    """Whether the species in `written` start with other masses, or in other proportions."""
    before, after = np.array(list(written.values())), np.array([started[n] for n in written])
    if in_ratio:
        before, after = before * after.sum(), after * before.sum()
    return not np.allclose(before, after, rtol=_NOTICEABLE, atol=0)


def _masses(masses: Mapping[str, float], equation: Equation) -> str:
    if len(equation.species) == 1:
        return f"a mass of {sum(masses.values()):.4g}"
    return f"the mass{'es' * (len(masses) > 1)} " + ", ".join(
        f"{name} = {mass:.4g}" for name, mass in masses.items()
    )
