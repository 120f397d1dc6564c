"""The whole config, and the checks and defaults that involve more than one section."""

import contextlib
import functools
import logging
import math
import operator
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    SerializeAsAny,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dkrun.config import cautions, checks, formulas
from dkrun.config.messages import describe
from dkrun.config.model import Custom, Model, read_model
from dkrun.config.output import Output
from dkrun.config.section import Problem, Section, problems_in, refuse
from dkrun.config.sections import UNIFORM_PERTURBATION, Framework, Grid, Initial, Time
from dkrun.config.sweep import Number, Sweep, read_value, read_values, sweep_key
from dkrun.config.terms import RUN_CONSTANTS
from dkrun.config.tree import assigned, lookup, split_key
from dkrun.config.values import WHOLE, distinct, names, one_of
from dkrun.errors import InputError
from dkrun.formula.term import Term

MAX_PARTICLES = 10**15
MAX_REALIZATIONS = 10**9
MAX_SEED = 2**63 - 1

Scheme = Literal["auto", "finite_volume", "spectral", "lattice", "published"]
Interactions = Literal["auto", "mesh", "direct"]

#: Keys that most runs do without, and that a stored config leaves out at their defaults.
_LISTED_IF_CHANGED = {
    "time": ("extended_from",),
    "output": ("spacing", "observe", "currents", "measure", "lags"),
}


class Config(Section):
    """One run or sweep, with every default resolved."""

    model: Annotated[SerializeAsAny[Model], BeforeValidator(read_model)]
    framework: Annotated[
        tuple[Annotated[Framework, one_of(Framework)], ...],
        BeforeValidator(names),
        AfterValidator(distinct),
    ]
    """One framework, or a list to compare."""
    N: Annotated[int, Field(ge=1, le=MAX_PARTICLES), WHOLE] | None = Field(
        default=None, validate_default=True
    )
    """The number of particles; deterministic alone needs it only if a formula does."""
    grid: Grid
    time: Time
    initial: Initial = Initial()
    scheme: Annotated[Scheme, one_of(Scheme)] = "auto"
    """The method for fields; published is the paper's, for particles too."""
    interactions: Annotated[Interactions, one_of(Interactions)] = "auto"
    """How particles find their neighbours."""
    realizations: Annotated[int, Field(ge=1, le=MAX_REALIZATIONS), WHOLE] = 1
    seed: Annotated[int, Field(ge=0, le=MAX_SEED), WHOLE] | None = None
    """If left out, one is drawn, printed and stored."""
    output: Output = Output()
    sweep: Sweep | None = None
    began_in_format: Annotated[int, Field(ge=1, le=1), WHOLE] | None = None
    """Keeps the start and the methods of that format's release; dkrun writes this."""

    #: Swept keys that have no value outside the sweep. They hold its first value.
    _only_swept: tuple[str, ...] = PrivateAttr(default=())

    def to_dict(self) -> dict[str, Any]:
        """The resolved config as plain data."""
        data = self._dump(exclude_unset=False)
        for name, keys in _LISTED_IF_CHANGED.items():
            section = getattr(self, name)
            for key in keys:
                default = type(section).model_fields[key].get_default(call_default_factory=True)
                if getattr(section, key) == default:
                    del data[name][key]
        if self.initial.kind != "file" and self.initial.amounts == "scaled":
            del data["initial"]["amounts"]
        return data

    def constants(self) -> dict[str, float]:
        """What formulas may use besides their variables: the parameters, N and the volume."""
        count = {} if self.N is None else {"N": float(self.N)}
        return count | {"volume": math.prod(self.grid.length)} | self.model.constants()

    def observed_terms(self) -> dict[str, Term]:
        """The formulas of `output.observe`, by their names."""
        return formulas.observed_terms(self._sections(), self.constants())

    def shares(self) -> dict[str, float]:
        """Each species' part of N, by its name."""
        return self.model.written_out(len(self.grid.shape), 1.0).shares()

    @property
    def has_shares(self) -> bool:
        """Whether any species is given a share."""
        species = self.model.species if isinstance(self.model, Custom) else None
        return any(each.share is not None for each in (species or {}).values())

    @property
    def formulas_use_N(self) -> bool:
        """Whether N matters even without noise."""
        shadowed = "N" in self.model.constants()
        return not shadowed and "N" in formulas.constants_used(self._sections())

    def unused_parameters(self) -> list[str]:
        """A custom model's parameters that no formula mentions."""
        if not isinstance(self.model, Custom):
            return []
        used = formulas.constants_used(self._sections())
        return [name for name in self.model.parameters if name not in used]

    def to_yaml(self) -> str:
        """The resolved config as text that loads back to an equal one."""
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        return yaml.dump(
            self.to_dict(), None, dumper, sort_keys=False, default_flow_style=None, width=100
        )

    def as_written(self) -> dict[str, Any]:
        """Only the keys that were given, so that defaults can follow a change to the others."""
        data = self._dump(exclude_unset=True)
        data["model"]["name"] = self.model.name
        if "length" in data["grid"] and len(set(self.grid.length)) == 1:
            data["grid"]["length"] = self.grid.length[0]
        return data

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A validated copy with new values for dotted keys. None removes a key."""
        tree = before = self.as_written()
        by_path = [(split_key(key), value) for key, value in changes.items()]
        try:
            for path, value in by_path:
                tree = assigned(tree, path, value)
            config = Config.model_validate(tree)
        except ValueError as error:
            raise InputError(describe(problems_in(error))) from None
        cautions.warn_of_changes(before, by_path, config.model)
        return config

    def single_run(self) -> "Config":
        """The config without its sweep, as `simulate` runs it."""
        if self.sweep is None:
            return self
        left_out = ", ".join(self._only_swept)
        try:
            single = self.updated({"sweep": None})
        except InputError:
            raise InputError(
                f"only the sweep gives values for {left_out}; run `dkrun sweep`, "
                f"or choose one point with --set {self._only_swept[0]}=VALUE"
            ) from None
        logging.getLogger("dkrun").warning(
            "this is a single run%s; `dkrun sweep` runs the config's sweep",
            f" with the default for {left_out}" if left_out else "",
        )
        return single

    def _sections(self) -> formulas.Sections:
        return formulas.Sections(self.model, self.grid, self.time, self.initial, self.output)

    def _dump(self, *, exclude_unset: bool) -> dict[str, Any]:
        data = self.model_dump(mode="json", exclude_none=True, exclude_unset=exclude_unset)
        for key in self._only_swept:
            *parents, last = split_key(key)
            functools.reduce(operator.getitem, parents, data).pop(last, None)
        return data

    @field_validator("N")
    @classmethod
    def _check_count(cls, count: int | None, info: ValidationInfo) -> int | None:
        if count is None and set(info.data.get("framework", ())) - {"deterministic"}:
            raise ValueError("is missing; particles and dk need the number of particles")
        return count

    @field_validator("grid")
    @classmethod
    def _check_grid(cls, grid: Grid, info: ValidationInfo) -> Grid:
        grid = grid.with_defaults(length=(1.0,) * len(grid.shape))
        if model := info.data.get("model"):
            grid = grid.with_defaults(boundary=model.default_boundary)
            refuse(*checks.grid_against_model(grid, model))
        return grid

    @field_validator("initial", "scheme", "output", "sweep")
    @classmethod
    def _check_against_earlier(cls, value: Any, info: ValidationInfo) -> Any:
        refuse(*checks.BY_SECTION[str(info.field_name)](value, info.data))
        return value

    @model_validator(mode="wrap")
    @classmethod
    def _resolve(cls, data: Any, handler: Any) -> Any:
        if isinstance(data, cls):
            return data
        stand_ins = _first_values_left_out(data)
        for key, value in stand_ins.items():
            data = assigned(data, split_key(key), value)
        config = handler(data)
        config._only_swept = tuple(stand_ins)
        refuse(*formulas.problems(config._sections()))
        refuse(*formulas.kernel_problems(config._sections()))
        if config.N is None and config.formulas_use_N:
            refuse(Problem(("N",), "is missing, but a formula uses it"))
        refuse(*config._idle_sweeps(), *config._ambiguous_constants())
        return config._with_dependent_defaults()

    def _ambiguous_constants(self) -> Iterator[Problem]:
        named = self.shares().keys() & set(RUN_CONSTANTS) - self.model.constants().keys()
        for name in sorted(named and named & formulas.constants_used(self._sections())):
            yield Problem(
                ("model", "species"),
                f"{name} in a formula could be this species or the constant {name}. Write "
                f"rho_{name} for the species' density; to use the constant, rename the species",
            )

    def _idle_sweeps(self) -> Iterator[Problem]:
        for name in self.unused_parameters() if self.sweep else ():
            if self.sweep and (key := f"model.parameters.{name}") in self.sweep.parameters:
                yield Problem(("sweep", "parameters", key), "the model does not use it")

    def _with_dependent_defaults(self) -> Self:
        """Resolve the defaults that follow other keys, except those that differ between points."""
        swept = self.sweep.parameters.keys() if self.sweep else set()
        initial, output = self.initial, self.output
        if initial.kind == "uniform":
            initial = initial.with_defaults(perturbation=UNIFORM_PERTURBATION)
        if self.began_in_format and initial.sampling:
            remedy = "remove initial.sampling, or start afresh without began_in_format"
            refuse(Problem(("began_in_format",), f"that release had its own start; {remedy}"))
        if set(self.framework) != {"deterministic"} and not self.began_in_format:
            initial = initial.with_defaults(sampling="independent")
        if initial.kind == "gaussian" and "grid.length" not in swept:
            initial = initial.with_defaults(width=min(self.grid.length) / 10)
        if not swept & {"time.start", "time.end"}:
            output = output.with_defaults(average_from=self.time.midpoint)
        vars(self).update(initial=initial, output=output)
        return self


def _first_values_left_out(tree: Any) -> dict[str, Number]:
    """The first value of each swept key that the rest of the config does not give."""
    swept = lookup(tree, ("sweep", "parameters"))
    first = {}
    for written, values in swept.items() if isinstance(swept, Mapping) else ():
        # The sweep section reports its own problems.
        with contextlib.suppress(ValueError):
            key = sweep_key(str(written))
            # A swept grid.shape takes its number of axes from the grid section.
            if key != "grid.shape" and lookup(tree, split_key(key)) is None:
                start = lookup(values, ("from",))
                first[key] = (
                    read_values(key, values)[0] if start is None else read_value(key, start)
                )
    return first
