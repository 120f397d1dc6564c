"""The `grid`, `time` and `initial` sections."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dkrun.config.section import NonNegative, Positive, Real, Section
from dkrun.config.terms import BySpecies, Formula
from dkrun.config.tree import BARE_KEYS
from dkrun.config.values import (
    REAL,
    WHOLE,
    fold,
    listed,
    one_of,
    per_axis,
    real,
    reals_per_axis,
    shown,
)
from dkrun.config.walls import Side as Wall
from dkrun.config.walls import read_boundary, sides_of

MAX_CELLS_PER_AXIS = 10**9
#: Lengths and times stay within these, so that their powers fit in floating point.
MIN_SCALE, MAX_SCALE = 1e-30, 1e30
#: The default of initial.perturbation for a uniform start.
UNIFORM_PERTURBATION = 1e-3

Framework = Literal["particles", "dk", "deterministic"]
InitialKind = Literal["uniform", "gaussian", "barenblatt", "steady", "hexagonal", "file", "formula"]
Amounts = Literal["scaled", "as_written"]
Sampling = Literal["independent", "quiet"]

Cells = Annotated[int, Field(ge=2, le=MAX_CELLS_PER_AXIS), WHOLE]
Side = Annotated[float, Field(ge=MIN_SCALE, le=MAX_SCALE), REAL]
Instant = Annotated[float, Field(ge=-MAX_SCALE, le=MAX_SCALE), REAL]


class Grid(Section):
    """The box and its cells."""

    shape: Annotated[tuple[Cells, ...], BeforeValidator(per_axis)]
    """Cells along each of one to three axes."""
    length: Annotated[tuple[Side, ...], BeforeValidator(reals_per_axis)] = (1.0,)
    """The sides of the box; one number serves every axis."""
    origin: Annotated[tuple[Instant, ...], BeforeValidator(reals_per_axis)] | None = None
    """The low corner, which is 0 by default."""
    boundary: Any = "periodic"
    """periodic, reflecting, absorbing or {reservoir: density}: one, one an axis, or [low, high]."""
    headings: Annotated[int, Field(ge=3, le=256), WHOLE] | None = None
    """The directions of an active field in 2D; 16 by default."""

    @property
    def sides(self) -> list[tuple[Wall, Wall]]:
        return sides_of(self.boundary, len(self.shape))

    @property
    def heading_count(self) -> int:
        """How many directions an active field has."""
        return 2 if len(self.shape) == 1 else self.headings or 16

    @property
    def has_periodic_axis(self) -> bool:
        return any(low == "periodic" for low, _ in self.sides)

    @field_validator("boundary")
    @classmethod
    def _read_boundary(cls, boundary: Any, info: ValidationInfo) -> Any:
        return (
            read_boundary(boundary, len(info.data["shape"])) if "shape" in info.data else boundary
        )

    @field_validator("length", "origin")
    @classmethod
    def _one_per_axis(cls, values: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        axes = len(info.data.get("shape", values))
        if len(values) not in (1, axes):
            raise ValueError(
                f"has {len(values)} values but grid.shape has {axes}; "
                f"give one {info.field_name}, or one per axis"
            )
        shortest = min(info.data.get("length", [1]))
        if info.field_name == "origin" and max(map(abs, values)) > 1e6 * shortest:
            raise ValueError(
                "is over a million box lengths from 0, where positions lose their digits"
            )
        return values * (axes // len(values))


def _read_step(value: object) -> float | str:
    if fold(value) == "auto":
        return "auto"
    try:
        step = real(value)
    except ValueError as error:
        raise ValueError(f"{error}, or auto") from None
    if step <= 0:
        raise ValueError(f"must be greater than 0 or auto, not {step:g}")
    return step


Step = Annotated[float | Literal["auto"], BeforeValidator(_read_step)]


class Steps(Section):
    """A time step for each framework."""

    particles: Step = "auto"
    dk: Step = "auto"
    deterministic: Step = "auto"


def _read_steps(value: object) -> Steps | float | str:
    return Steps.model_validate(value) if isinstance(value, Mapping | Steps) else _read_step(value)


class Time(Section):
    """The span of the run and its step."""

    start: Instant = 0.0
    end: Instant
    dt: Annotated[float | Literal["auto"] | Steps, BeforeValidator(_read_steps)] = "auto"
    """auto, a number, or one of these per framework."""
    dt_scale: Annotated[Real, Field(ge=1e-3, le=1)] = 1.0
    """A factor on dt: auto. `dkrun converge` tells whether the step matters."""
    stop_when: Formula | None = None
    """What ends a realization: a condition on t, mass, pattern_power and the output's names."""
    extended_from: Annotated[tuple[Real, ...], BeforeValidator(listed)] = ()
    """Earlier ends of a run that --resume extended; dkrun writes this."""

    @property
    def midpoint(self) -> float:
        """Where the averaging window starts by default."""
        return self.start / 2 + self.end / 2

    def step_for(self, framework: Framework) -> float | None:
        """The step that a framework was given, or None where it chooses its own."""
        step = getattr(self.dt, framework) if isinstance(self.dt, Steps) else self.dt
        return None if step == "auto" else float(step)

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: float, info: ValidationInfo) -> float:
        if "start" in info.data and end <= info.data["start"]:
            raise ValueError(f"must be later than time.start ({info.data['start']:g}), not {end:g}")
        return end

    @field_validator("extended_from")
    @classmethod
    def _in_order(cls, ends: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        if {"start", "end"} <= info.data.keys():
            times = [info.data["start"], *ends, info.data["end"]]
            if times != sorted(set(times)):
                raise ValueError("must increase between time.start and time.end; or remove it")
        return ends


def _path_text(value: object) -> str | Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"expected the path of a file, not {shown(value)}")
    return value


def _anchored(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        return (folder / path.expanduser()).absolute()
    except RuntimeError:
        raise ValueError(f"cannot find the home folder in {path}; write the full path") from None


_KIND_OF_KEY = {
    "width": "gaussian",
    "wavelength": "hexagonal",
    "path": "file",
    "file_masses": "file",
    "density": "formula",
}


class Initial(Section):
    """The density at time.start, and how the noisy frameworks are drawn from it."""

    bare_key = BARE_KEYS["initial"]

    kind: Annotated[InitialKind, one_of(InitialKind)] = "uniform"
    perturbation: Annotated[float, Field(ge=0, lt=1), REAL] = 0.0
    """Relative white noise on the density; by default 1e-3 for uniform, otherwise 0."""
    sampling: Annotated[Sampling, one_of(Sampling)] | None = None
    """independent, the default with noise, starts with shot noise; quiet starts without."""
    width: Positive | None = None
    """The gaussian's standard deviation; by default a tenth of the shortest side."""
    wavelength: Positive | None = None
    """The hexagonal pattern's wavelength; by default from linear theory."""
    path: Annotated[Path, BeforeValidator(_path_text), AfterValidator(_anchored)] | None = None
    """A result, or an array as .npy, .npz, .csv or .txt, relative to the config."""
    file_masses: Annotated[tuple[NonNegative, ...], BeforeValidator(listed)] | None = None
    """What each species took from that file; dkrun writes this into the config of a series."""
    density: BySpecies | None = None
    """A formula of x, y and z, or one for each species."""
    amounts: Annotated[Amounts, one_of(Amounts)] = "scaled"
    """scaled fits a formula or a file to the species' shares; as_written takes it as it is."""

    @field_validator(*_KIND_OF_KEY)
    @classmethod
    def _fits_kind(cls, value: Any, info: ValidationInfo) -> Any:
        needed = _KIND_OF_KEY[str(info.field_name)]
        if (kind := info.data.get("kind", needed)) != needed:
            raise ValueError(f"has no meaning for kind {kind}; remove it, or use kind: {needed}")
        return value

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        if self.kind == "file" and self.path is None:
            raise ValueError("kind: file needs a path; add `path:` with a result or a .npy file")
        if self.kind == "formula" and self.density is None:
            raise ValueError('kind: formula needs a density, as in density: "1 + cos(2*pi*x)"')
        if self.amounts == "as_written" and self.kind not in ("formula", "file"):
            raise ValueError(
                f"amounts: as_written needs kind: formula or file, as a {self.kind} start has no "
                "amounts of its own; for an even start write kind: formula and density: 2"
            )
        return self
