"""The `model` section. Each model is its parameters and the formulas of the equation's terms."""

import unicodedata
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from dkrun.config.section import NonNegative, Positive, Problem, Problems, Real, Section, refuse
from dkrun.config.terms import DENSITIES, DISTANCE, POSITION, VARIABLES, Terms
from dkrun.config.tree import assigned, lookup
from dkrun.config.values import choose, listed, spelled
from dkrun.formula.syntax import check_name, names_in, parse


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


class Custom(Terms, _Parameters):
    """A user's own terms."""

    def written_out(self, dimension: int, volume: float) -> "Custom":
        return self

    def constants(self) -> dict[str, float]:
        return dict(self.parameters)

    def names_used(self) -> dict[str, frozenset[str]]:
        """For each term that is present, the variables and parameters in its formula."""
        used: dict[str, frozenset[str]] = {}
        for key, _, text in self.formulas():
            names = names_in(parse(text, [*VARIABLES[key], *self.parameters]))
            used[key] = used.get(key, frozenset()) | names
        return used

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

    @field_validator(*filter(VARIABLES.get, VARIABLES))
    @classmethod
    def _check_formula(cls, value: Any, info: ValidationInfo) -> Any:
        for text in listed(value) if "parameters" in info.data else ():
            parse(text, [*VARIABLES[str(info.field_name)], *info.data["parameters"]])
        return value

    @model_validator(mode="after")
    def _check_kernel(self) -> Self:
        smoothed = "rho_G" in self.names_used()["diffusivity"]
        if smoothed and self.kernel is None:
            remedy = 'add one, such as kernel: "r <= 0.1"'
            refuse(Problem(("diffusivity",), f"rho_G needs a kernel; {remedy}"))
        if self.kernel is not None and not smoothed:
            remedy = "use rho_G there, or remove the kernel"
            refuse(Problem(("kernel",), f"acts only through the diffusivity's rho_G; {remedy}"))
        return self

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        senses = not self.names_used()["diffusivity"].isdisjoint(DENSITIES)
        for key, wrong, complaint in (
            ("pair_transform", self.pair_potential, "stands for pair_potential; give only one"),
            ("pair_transform", "k" in self.parameters, "is a formula of k; rename that parameter"),
            ("nearest_image", not (self.kernel or self.pair_potential), "needs a pair_potential"),
            ("convention", senses and self.convention != "ito", "is for a D(x, t), not one of rho"),
        ):
            if getattr(self, key) and wrong:
                refuse(Problem((key,), complaint))
        return self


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
