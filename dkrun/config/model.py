"""The `model` section. Each model is its parameters and the formulas of the equation's terms."""

from typing import ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field


class Terms(NamedTuple):
    """D, G, W and U as formulas, with the values of the constants in them."""

    parameters: dict[str, float]
    diffusivity: str
    kernel: str | None = None
    pair_potential: str | None = None
    external_potential: str | None = None


class Model(BaseModel):
    """A description of one Dean-Kawasaki equation."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    default_boundary: ClassVar[Literal["periodic", "reflecting"]] = "periodic"
    #: The parameter whose threshold `dkrun check` reports.
    control_parameter: ClassVar[str | None] = None

    def terms(self, dimension: int, volume: float) -> Terms:
        """The terms in a box of this dimension and volume."""
        raise NotImplementedError


class SpatialDiffusivity(Model):
    """Model I: D = D0 + D1·x."""

    default_boundary = "reflecting"

    name: Literal["spatial_diffusivity"] = "spatial_diffusivity"
    D0: float = Field(0.1, ge=0)
    D1: float = 1.0

    def terms(self, dimension: int, volume: float) -> Terms:
        return Terms({"D0": self.D0, "D1": self.D1}, "D0 + D1*x")


class LocalDiffusivity(Model):
    """Model II: D = ρⁿ."""

    default_boundary = "reflecting"

    name: Literal["local_diffusivity"] = "local_diffusivity"
    n: float = Field(1.0, ge=0)

    def terms(self, dimension: int, volume: float) -> Terms:
        return Terms({"n": self.n}, "rho**n")


class NonlocalDiffusivity(Model):
    """Model III: D = (𝒱·G∗ρ)^p, with G a top hat of radius R."""

    control_parameter = "p"

    name: Literal["nonlocal_diffusivity"] = "nonlocal_diffusivity"
    p: float = Field(ge=0)
    R: float = Field(0.1, gt=0)

    def terms(self, dimension: int, volume: float) -> Terms:
        return Terms({"p": self.p, "R": self.R, "V": volume}, "(V*rho_G)**p", kernel="r <= R")


class SoftCore(Model):
    """Model IV: D = D̃R² and W = 𝒱R^(2−d)·exp(−(r/R)^α)."""

    control_parameter = "D_tilde"

    name: Literal["soft_core"] = "soft_core"
    D_tilde: float = Field(gt=0)
    R: float = Field(0.1, gt=0)
    alpha: float = Field(3.0, gt=0)

    def terms(self, dimension: int, volume: float) -> Terms:
        values = {"D_tilde": self.D_tilde, "R": self.R, "alpha": self.alpha}
        return Terms(
            {**values, "V": volume, "d": dimension},
            "D_tilde * R**2",
            pair_potential="V * R**(2-d) * exp(-(r/R)**alpha)",
        )


class Custom(Model):
    """A user's own terms."""

    name: Literal["custom"] = "custom"
    diffusivity: str = "1"
    kernel: str | None = None
    pair_potential: str | None = None
    external_potential: str | None = None
    parameters: dict[str, float] = Field(default_factory=dict)

    def terms(self, dimension: int, volume: float) -> Terms:
        return Terms(
            dict(self.parameters),
            self.diffusivity,
            self.kernel,
            self.pair_potential,
            self.external_potential,
        )
