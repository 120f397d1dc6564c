"""The `model` section. Each model is its parameters and the formulas of the equation's terms."""

import unicodedata
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dkrun.config.reactions import MAX_REACTIONS, read_reaction
from dkrun.config.section import NonNegative, Positive, Problem, Problems, Real, Section, refuse
from dkrun.config.shorthands import reactions_block, species_block
from dkrun.config.terms import (
    DENSITIES,
    DISTANCE,
    PAIR_KEYS,
    POSITION,
    RATE_VARIABLES,
    RUN_CONSTANTS,
    VARIABLES,
    Formula,
    OwnTerms,
    Terms,
    is_local,
    is_smoothed,
    with_species,
)
from dkrun.config.tree import assigned, lookup
from dkrun.config.values import choose, spelled, suggestion
from dkrun.formula.syntax import check_name, names_in, parse

MAX_SPECIES = 12


class Model(Section):
    """A description of one Dean-Kawasaki equation."""

    ambiguous: ClassVar[Mapping[str, str]] = {
        "N": "the number of particles goes at the top level, and model II's exponent is written n"
    }
    #: The paper's number for the model, which also serves as its name.
    numeral: ClassVar[str | None] = None
    default_boundary: ClassVar[Literal["periodic", "reflecting"]] = "periodic"
    #: The parameter whose threshold `dkrun check` reports.
    control_parameter: ClassVar[str | None] = None

    name: str

    def constants(self) -> dict[str, float]:
        """The parameters that the user's formulas may use."""
        return {key: value for key, value in self if isinstance(value, float)}

    def written_out(self, dimension: int, volume: float) -> "Custom":
        """The custom model that this one stands for, in a box of this dimension and volume."""
        raise NotImplementedError


class SpatialDiffusivity(Model):
    """Model I: D = D0 + D1·x."""

    numeral = "I"
    default_boundary = "reflecting"

    name: Literal["spatial_diffusivity"] = "spatial_diffusivity"
    D0: NonNegative = 0.1
    D1: Real = 1.0

    def written_out(self, dimension: int, volume: float) -> "Custom":
        return _preset({"D0": self.D0, "D1": self.D1}, diffusivity="D0 + D1*x")


class LocalDiffusivity(Model):
    """Model II: D = ρⁿ."""

    numeral = "II"
    default_boundary = "reflecting"

    name: Literal["local_diffusivity"] = "local_diffusivity"
    n: NonNegative = 1.0

    def written_out(self, dimension: int, volume: float) -> "Custom":
        return _preset({"n": self.n}, diffusivity="rho**n")


class NonlocalDiffusivity(Model):
    """Model III: D = (𝒱·G∗ρ)^p, with G a top hat of radius R."""

    numeral = "III"
    control_parameter = "p"

    name: Literal["nonlocal_diffusivity"] = "nonlocal_diffusivity"
    p: NonNegative
    R: Positive = 0.1

    def written_out(self, dimension: int, volume: float) -> "Custom":
        values = {"p": self.p, "R": self.R, "V": volume}
        return _preset(values, diffusivity="(V*rho_G)**p", kernel="r <= R")


class SoftCore(Model):
    """Model IV: D = D̃R² and W = 𝒱R^(2−d)·exp(−(r/R)^α)."""

    numeral = "IV"
    control_parameter = "D_tilde"

    name: Literal["soft_core"] = "soft_core"
    D_tilde: Positive
    R: Positive = 0.1
    alpha: Positive = 3.0

    def written_out(self, dimension: int, volume: float) -> "Custom":
        values = {"D_tilde": self.D_tilde, "R": self.R, "alpha": self.alpha}
        return _preset(
            {**values, "V": volume, "d": dimension},
            diffusivity="D_tilde * R**2",
            pair_potential="V * R**(2-d) * exp(-(r/R)**alpha)",
        )


class _Parameters(Model):
    """The keys that a custom model lists before its terms."""

    name: Literal["custom"] = "custom"
    parameters: dict[str, Real] = Field(default_factory=dict)
    """Constants that the formulas may use."""


class Written(NamedTuple):
    """A formula of a model, with the keys that lead to it."""

    path: tuple[str, ...]
    text: str
    variables: list[str]


class Custom(Terms, _Parameters):
    """A user's own terms."""

    species: Annotated[dict[str, OwnTerms], BeforeValidator(species_block)] | None = None
    """Names, each with its share and its own terms. Without any there is one, called A."""
    reactions: Annotated[dict[str, Formula], BeforeValidator(reactions_block)] | None = None
    """Reactions such as `A -> 2 A`, each with its rate, of x, y, z, t, rho and rho_G."""

    def written_out(self, dimension: int, volume: float) -> "Custom":
        return self

    def constants(self) -> dict[str, float]:
        return dict(self.parameters)

    def shares(self) -> dict[str, float]:
        given = [each.share for each in (self.species or {}).values()]
        if None not in given and given:
            weights = [share or 0.0 for share in given]
        elif any(share is not None for share in given):  # The others share what is left of 1.
            rest = (1 - sum(filter(None, given))) / given.count(None)
            weights = [rest if share is None else share for share in given]
        else:
            weights = [1.0] * max(len(given), 1)
        return {
            name: w / (sum(weights) or 1)
            for name, w in zip(self.species or "A", weights, strict=True)
        }

    def terms_of(self, name: str) -> Terms:
        """A species' own terms, and the model's where it has none."""
        own = {key: value for key, value in (self.species or {}).get(name, ()) if value is not None}
        replaced = dict.fromkeys(PAIR_KEYS) if own.keys() & set(PAIR_KEYS) else {}
        return self.model_copy(update=replaced | {k: v for k, v in own.items() if k != "share"})

    def sections(self) -> Iterator[tuple[tuple[str, ...], Terms]]:
        yield (), self
        yield from ((("species", name), terms) for name, terms in (self.species or {}).items())

    def written(self) -> Iterator[Written]:
        everyone = list(self.shares())
        for path, section in self.sections():
            for key, part, text in section.formulas():
                inner = (part,) if part and key != "drift" else ()
                yield Written((*path, key, *inner), text, with_species(VARIABLES[key], everyone))
        for reaction, text in (self.reactions or {}).items():
            yield Written(("reactions", reaction), text, with_species(RATE_VARIABLES, everyone))

    def names_in(self, formula: Written) -> frozenset[str]:
        """The variables and parameters that it mentions."""
        return names_in(parse(formula.text, [*formula.variables, *self.parameters, *RUN_CONSTANTS]))

    def reads_kernel(self, formula: Written) -> bool:
        """Whether it mentions a density under the kernel."""
        return any(map(is_smoothed, self.names_in(formula) - self.parameters.keys()))

    @field_validator("species")
    @classmethod
    def _check_species(cls, species: dict[str, OwnTerms]) -> dict[str, OwnTerms] | None:
        if len(species) > MAX_SPECIES:
            raise ValueError(f"there are {len(species)}; the limit is {MAX_SPECIES}")
        for name in species:
            if not name.isidentifier() or name != unicodedata.normalize("NFKC", name):
                refuse(Problem((name,), "a name is a letter followed by letters, digits or _"))
            if is_smoothed(f"rho_{name}"):
                refuse(
                    Problem((name,), f"rho_{name} would be a density under the kernel; rename it")
                )
        given = [each.share for each in species.values()]
        if None in given and sum(filter(None, given)) > 1:
            raise ValueError("the shares that are given leave nothing of 1 for the rest; give all")
        if given and None not in given and not any(given):
            raise ValueError("every share is 0; give one species a part of N")
        return species or None

    @field_validator("parameters")
    @classmethod
    def _check_names(cls, parameters: dict[str, float]) -> dict[str, float]:
        # A parameter may be called t or k, and then takes the place of that variable.
        variables = (*POSITION, *DENSITIES, *DISTANCE)
        checked: dict[str, float] = {}
        problems = []
        for written, value in parameters.items():
            name = unicodedata.normalize("NFKC", written)  # As the formula parser does.
            try:
                check_name(name, [*variables, *checked])
            except ValueError as error:
                problems.append(Problem((written,), str(error)))
            checked[name] = value
        refuse(*problems)
        return checked

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse(*self._unreadable())
        refuse(*self._conflicts())
        return self

    def _unreadable(self) -> Iterator[Problem]:
        everyone = list(self.shares())
        if len(self.reactions or ()) > MAX_REACTIONS:
            yield Problem(("reactions",), f"the limit is {MAX_REACTIONS}")
        for name in self.parameters.keys() & with_species(DENSITIES, list(self.species or ())):
            yield Problem(("parameters", name), "that is a species' density; rename it")
        for formula in self.written():
            *_, key, last = "", *formula.path
            try:
                if formula.path[0] == "reactions":
                    read_reaction(last, everyone)
                elif key in PAIR_KEYS and last not in everyone:
                    raise ValueError(f"there is no such species; {suggestion(last, everyone)}")
                self.names_in(formula)
            except ValueError as error:
                yield Problem(formula.path, str(error))

    def _conflicts(self) -> Iterator[Problem]:
        used = {f.path: self.names_in(f) - self.parameters.keys() for f in self.written()}
        merged = {name: self.terms_of(name) for name in self.shares()}
        for path, section in self.sections():
            takers = [merged[path[1]]] if path else list(merged.values())
            for key, wrong, complaint in (
                (
                    "pair_transform",
                    section.pair_potential,
                    "stands for pair_potential; give only one",
                ),
                (
                    "pair_transform",
                    "k" in self.parameters,
                    "is a formula of k; rename that parameter",
                ),
                (
                    "nearest_image",
                    not any(t.kernel or t.pair_potential for t in takers),
                    "needs a pair_potential",
                ),
                ("rotational_diffusivity", not any(t.speed for t in takers), "needs a speed"),
                ("tumble_rate", not any(t.speed for t in takers), "needs a speed"),
            ):
                if getattr(section, key) and wrong:
                    yield Problem((*path, key), complaint)
        for name, terms in merged.items():
            variables = used.get(("species", name, "diffusivity"), used["diffusivity",])
            if terms.convention not in (None, "ito") and any(
                is_local(v) or is_smoothed(v) for v in variables
            ):
                yield Problem(("convention",), "is for a D(x, t), not one of rho")


def _preset(parameters: dict[str, float], **terms: Any) -> Custom:
    return Custom.model_construct(parameters=parameters, **terms)


MODELS: dict[str, type[Model]] = {
    model.model_fields["name"].default: model
    for model in (SpatialDiffusivity, LocalDiffusivity, NonlocalDiffusivity, SoftCore, Custom)
}
NUMERALS = {model.numeral: name for name, model in MODELS.items() if model.numeral}


def read_model(data: Any) -> Model:
    """Validate a `model` section as the model that it names."""
    if isinstance(data, Model):
        return data
    written = lookup({"model": data}, ("model", "name"))
    if written is None:
        raise Problems(Problem(("name",), f"is missing; use one of {', '.join(MODELS)}"))
    try:
        name = spelled(written, MODELS) or choose(written, [*MODELS, *NUMERALS])
    except ValueError as error:
        raise Problems(Problem(("name",), str(error))) from None
    name = NUMERALS.get(name, name)
    return MODELS[name].model_validate(assigned({"model": data}, ("model", "name"), name)["model"])
