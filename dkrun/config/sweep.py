"""The `sweep` section: which keys vary, over which values, along which branches."""

import logging
import math
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dkrun.config.arithmetic import split_outside_brackets
from dkrun.config.model import MODELS, Model
from dkrun.config.output import Spacing
from dkrun.config.reactions import directions, tidied
from dkrun.config.section import Problem, Section, problems_in, refuse
from dkrun.config.tree import FRAMEWORKS, same_key, split_key
from dkrun.config.values import (
    DASHES,
    WHOLE,
    computed,
    distinct,
    exact,
    listed,
    names,
    one_of,
    real,
    shown,
    suggestion,
    whole,
)

MAX_POINTS = 10_000

Branch = Literal["fresh", "up", "down"]
Number = int | float


def _read_decimal(value: object, info: ValidationInfo) -> Decimal:
    """An end or the step of a range. That of a whole-number key takes no arithmetic."""
    return exact(value) if (info.context or {}).get("whole") else computed(value)


Exact = Annotated[Decimal, BeforeValidator(_read_decimal)]

_WHOLE_KEYS = (
    "N",
    "realizations",
    "seed",
    "grid.shape",
    "grid.headings",
    "output.snapshots",
    "output.samples",
)
_REAL_KEYS = (
    "grid.length",
    *(f"time.{key}" for key in ("start", "end", "dt", "dt_scale")),
    *(f"time.dt.{framework}" for framework in FRAMEWORKS),
    *(f"initial.{key}" for key in ("perturbation", "width", "wavelength")),
    *(f"output.{key}" for key in ("average_from", "front_threshold", "checkpoint_interval")),
    *(f"output.{key}" for key in ("first_time", "cluster_smoothing")),
)


def model_keys(model: type[Model]) -> list[str]:
    """The dotted keys of a named model's parameters."""
    return [
        f"model.{key}" for key, field in model.model_fields.items() if field.annotation is float
    ]


def sweep_key(written: str) -> str:
    """The proper spelling of a key that can be swept."""
    *parents, last = split_key(written)
    if same_key(".".join(parents), "model.parameters"):
        return f"model.parameters.{unicodedata.normalize('NFKC', last)}"
    if same_key(".".join(parents), "model.reactions"):
        if len(ways := directions(last)) > 1:
            raise ValueError(f"has two rates; sweep one direction, as model.reactions.{ways[0]}")
        return f"model.reactions.{tidied(last)}"
    if len(parents) == 3 and same_key(".".join([*parents[:2], last]), "model.species.share"):
        return f"model.species.{parents[2]}.share"
    if same_key(".".join(parents), "model") and last in Model.ambiguous:
        raise ValueError(Model.ambiguous[last])
    of_models = dict.fromkeys(key for model in MODELS.values() for key in model_keys(model))
    known = [*of_models, *_WHOLE_KEYS, *_REAL_KEYS]
    if key := next((key for key in known if same_key(key, written)), None):
        return key
    if full := next((key for key in known if same_key(key.partition(".")[2], written)), None):
        raise ValueError(f"write the full key; did you mean {full}?")
    own = ["model.parameters.NAME", "model.species.NAME.share", "model.reactions.REACTION"]
    remedy = suggestion(written, [*known, *own])
    raise ValueError(f"is not a numeric key; {remedy}")


class Range(Section):
    """Values in even steps or ratios, with both ends included."""

    first: Exact = Field(alias="from")
    last: Exact = Field(alias="to")
    step: Exact | None = None
    """Negative for a descending range."""
    count: Annotated[int, Field(ge=2, le=MAX_POINTS), WHOLE] | None = None
    """The number of values, instead of a step."""
    spacing: Annotated[Spacing, one_of(Spacing)] = "linear"

    def values(self) -> list[Decimal]:
        """The values, computed in decimal so that they are the ones a person would write."""
        if self.step is None and self.count is None:
            refuse(Problem(("step",), "is missing; give it, or a count, as log spacing needs"))
        if self.step is not None and (self.count or self.spacing == "log"):
            raise ValueError("give either a step or a count; log spacing takes a count")
        if self.count:
            return self._counted(self.count)
        if not self.step:
            raise ValueError("the step is 0; give the distance between values")
        steps = (self.last - self.first) / self.step
        if steps < 0:
            raise ValueError(
                f"the range from {self.first} to {self.last} in steps of {self.step} is empty; "
                "swap its ends, or change the sign of the step"
            )
        if steps >= MAX_POINTS:
            raise ValueError(
                f"the range has over {MAX_POINTS} values, the limit; take larger steps"
            )
        # A step such as 1/3, computed by a script, reaches the end only to within rounding.
        if abs(steps - round(steps)) < Decimal("1e-9"):
            return [*(self.first + i * self.step for i in range(round(steps))), self.last]
        values = [self.first + i * self.step for i in range(int(steps) + 1)]
        logging.getLogger("dkrun").warning(
            "steps of %s from %s do not land on %s, so the range stops at %s",
            *(self.step, self.first, self.last, values[-1]),
        )
        return values

    def _counted(self, count: int) -> list[Decimal]:
        first, last = self.first, self.last
        if self.spacing == "log" and first * last <= 0:
            raise ValueError("log spacing needs ends of one sign, and neither may be 0")
        shares = [Decimal(index) / (count - 1) for index in range(1, count - 1)]
        if self.spacing == "log":
            between = [first * (last / first) ** share for share in shares]
        else:
            between = [first + (last - first) * share for share in shares]
        return [first, *(Decimal(f"{value:.12g}") for value in between), last]


def read_value(key: str, written: object) -> Number:
    """One value of a swept key."""
    return whole(written) if key in _WHOLE_KEYS else real(written)


def read_values(key: str, written: Any) -> tuple[Number, ...]:
    """The values of one swept key, from a list or a range."""
    if isinstance(written, Mapping):
        span = Range.model_validate(written, context={"whole": key in _WHOLE_KEYS})
        written = span.values()
        if key in _WHOLE_KEYS and span.count:
            written[1:-1] = [value.to_integral_value() for value in written[1:-1]]
    written = listed(written)
    values = [read_value(key, each) for each in written]
    for each, value in zip(written, values, strict=True):
        if _is_difference(each) and (len(values) == 1 or value < 0):
            raise ValueError(
                f"{shown(each)} could be a range or a difference; write a range as "
                f"{{from: 1, to: 5, step: 1}}, and a difference in brackets: ({each})"
            )
    return distinct(values)


def _is_difference(value: object) -> bool:
    """Whether a minus stands between two terms, as in 1-5 but not in 1e-5 or 2*-3."""
    if not isinstance(value, str):
        return False
    return len(split_outside_brackets(value.translate(DASHES), r"(?<=[0-9.)iπ])\s*-")) > 1


class Sweep(Section):
    """A scan over the product of the values of several keys."""

    parameters: dict[str, tuple[Number, ...]]
    """Dotted numeric keys, each with a list or a range {from, to, step or count}."""
    branches: Annotated[
        tuple[Annotated[Branch, one_of(Branch)], ...],
        BeforeValidator(names),
        AfterValidator(distinct),
    ] = ("fresh",)
    """fresh starts each point anew; up and down carry the state along the first key."""

    def values(self) -> dict[str, tuple[Number, ...]]:
        """Each swept key with its values, in the order written."""
        return dict(self.parameters)

    @field_validator("parameters", mode="before")
    @classmethod
    def _read_parameters(cls, data: Any) -> dict[str, tuple[Number, ...]]:
        if not isinstance(data, Mapping):
            raise ValueError(f"expected keys with values, as in N: [100, 200], not {shown(data)}")
        parameters: dict[str, tuple[Number, ...]] = {}
        problems: list[Problem] = []
        for written, values in data.items():
            try:
                key = sweep_key(str(written))
                if any(same_key(key, each) for each in parameters):
                    raise ValueError(f"{key} is given twice; remove one")
                if values is not None:
                    parameters[key] = read_values(key, values)
            except ValueError as error:
                problems += problems_in(error, str(written))
        refuse(*problems)
        if not parameters:
            raise ValueError("nothing is swept; add a key with values, as in N: [100, 200]")
        if (points := math.prod(map(len, parameters.values()))) > MAX_POINTS:
            raise ValueError(f"the sweep has {points} points; the limit is {MAX_POINTS}: split it")
        if "time.dt" in parameters and any(key.startswith("time.dt.") for key in parameters):
            raise ValueError("sweep either time.dt or the steps of single frameworks, not both")
        return parameters

    @model_validator(mode="after")
    def _can_carry_state(self) -> Self:
        if next(iter(self.parameters)) == "grid.shape" and self.branches != ("fresh",):
            remedy = "put another key first, or use fresh"
            refuse(Problem(("branches",), f"a state cannot be carried along grid.shape; {remedy}"))
        return self
