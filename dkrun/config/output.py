"""The `output` section."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dkrun.config.section import NonNegative, Positive, Real, Section
from dkrun.config.terms import POSITION, Formula, Vector
from dkrun.config.values import (
    WHOLE,
    by_plain_name,
    fold,
    names,
    one_of,
    plain_digits,
    shown,
    spelled,
)

MAX_FRAMES = 10**6

Spacing = Literal["linear", "log"]
Measurement = Literal["clusters", "bond_order", "correlation", "msd", "flux", "structure_map"]

Frames = Annotated[int, Field(ge=2, le=MAX_FRAMES), WHOLE]
SpeciesName = Annotated[str, BeforeValidator(plain_digits), BeforeValidator(str)]


class Observed(Section):
    """∫f·ρ dx, which for particles is Σf(xᵢ)/N."""

    of: Formula
    """f, of x, y, z, t and the densities."""
    species: SpeciesName | None = None
    """The one species to sum over; by default all."""


def _read_observed(value: Any) -> Any:
    return value if isinstance(value, Mapping | Observed) else {"of": value}


def _read_plane(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise ValueError(f"expected an axis and a place, as in {{x: 0.5}}, not {shown(value)}")
    if len(value) != 1:
        raise ValueError("needs one axis and a place, as in {x: 0.5}; give each plane its own name")
    ((axis, place),) = value.items()
    if fold(axis) not in POSITION or place is None:
        raise ValueError(f"expected x, y or z and a place, as in {{x: 0.5}}, not {shown(axis)}")
    return {fold(axis): place}


class Current(Section):
    """The current along a vector, or across a plane."""

    along: Vector | None = None
    """f in ∫f·j dx, with a formula of x, y, z and t for each axis."""
    across: Annotated[dict[str, Formula], BeforeValidator(_read_plane)] | None = None
    """A plane such as {x: 0.5}, which may be a wall. What crosses it towards higher x counts."""
    species: SpeciesName | None = None
    """The one species to count; by default all."""

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if (self.along is None) == (self.across is None):
            raise ValueError("needs either along, as in [1, 0], or across, as in {x: 0.5}")
        return self


def _read_current(value: Any) -> Any:
    return value if isinstance(value, Mapping | Current) else {"along": value}


def _no_dataset(value: Any) -> Any:
    """The closest spelling to this dataset's name is another measurement."""
    if spelled(value, ["pair_correlation"]):
        raise ValueError("pair_correlation comes with structure_map; write that instead")
    return value


class Output(Section):
    """What is recorded, and when."""

    snapshots: Frames = 11
    """How many full states are kept, from start to end."""
    samples: Frames = 101
    """How many times the observables are measured, from start to end."""
    spacing: Annotated[Spacing, one_of(Spacing)] = "linear"
    """Of samples and snapshots."""
    first_time: Real | None = None
    """With log spacing, the first output time after time.start."""
    observe: Annotated[
        dict[str, Annotated[Observed, BeforeValidator(_read_observed)]],
        BeforeValidator(by_plain_name),
    ] = Field(default_factory=dict)
    """Names, each with a formula f that stands for ∫f·ρ dx."""
    currents: Annotated[
        dict[str, Annotated[Current, BeforeValidator(_read_current)]],
        BeforeValidator(by_plain_name),
    ] = Field(default_factory=dict)
    """Names, each with a current that is counted in every step."""
    measure: Annotated[
        tuple[Annotated[Measurement, one_of(Measurement), BeforeValidator(_no_dataset)], ...],
        BeforeValidator(names),
    ] = ()
    """Further measurements."""
    lags: Annotated[int, Field(ge=2, le=10**4), WHOLE] = 32
    """How many lags the correlation has."""
    cluster_smoothing: Positive | None = None
    """The standard deviation of the Gaussian under which clusters are sought."""
    average_from: Real | None = None
    """Averages use the samples from this time on; by default the second half."""
    front_threshold: Positive = 0.01
    """The mean density that marks the front."""
    checkpoint_interval: NonNegative = 30.0
    """Seconds of wall time between checkpoints."""

    @property
    def named_datasets(self) -> dict[str, str]:
        """For each name in `observe` and `currents`, its dataset against realization and time."""
        observed = {name: f"observed_{name}" for name in self.observe}
        return observed | {name: f"transported_{name}" for name in self.currents}
