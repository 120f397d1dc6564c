"""The base of every section of a config: forgiving about spelling, and reporting all problems."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dkrun.config.values import REAL, shown, spelled, suggestion

Real = Annotated[float, REAL]
Positive = Annotated[float, Field(gt=0), REAL]
NonNegative = Annotated[float, Field(ge=0), REAL]

_BOUNDS = {"gt": "greater than", "ge": "at least", "lt": "less than", "le": "at most"}


class Problem(NamedTuple):
    """What is wrong, and the path of keys that leads to it."""

    key: tuple[str, ...]
    message: str


class Problems(ValueError):
    """Several problems, with keys relative to whatever was being read."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__("; ".join(f"{'.'.join(key)}: {message}" for key, message in problems))
        self.problems = problems


def refuse(*problems: Problem) -> None:
    """Raise the problems, if there are any."""
    if problems:
        raise Problems(*problems)


def problems_in(error: ValueError, *prefix: str) -> Iterator[Problem]:
    """Every problem that a validator's exception stands for, in our own words."""
    if isinstance(error, Problems):
        yield from (Problem((*prefix, *key), message) for key, message in error.problems)
    elif isinstance(error, ValidationError):
        for detail in error.errors():
            key = (*prefix, *(part for part in detail["loc"] if isinstance(part, str)))
            context = detail.get("ctx", {})
            if "error" in context:
                yield from problems_in(context["error"], *key)
            elif bound := next((name for name in _BOUNDS if name in context), None):
                limit, given = str(context[bound]).removesuffix(".0"), detail["input"]
                yield Problem(key, f"must be {_BOUNDS[bound]} {limit}, not {given}")
            elif detail["type"] == "missing":
                yield Problem(key, "is missing and has no default; add it")
            elif detail["type"] == "dict_type":
                yield Problem(key, f"expected `name: value` pairs, not {shown(detail['input'])}")
            else:
                yield Problem(key, detail["msg"])
    else:
        yield Problem(prefix, str(error))


class Section(BaseModel):
    """A frozen group of keys. A key with an empty value counts as left out."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    #: The key that a bare value stands for, as in `initial: uniform`.
    bare_key: ClassVar[str | None] = None
    #: Keys that are refused although they look like a known one, with the reason.
    ambiguous: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def known_keys(cls) -> list[str]:
        """The keys as users write them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    def with_defaults(self, **defaults: object) -> Self:
        """A copy with values for the keys that were left out, which still count as left out."""
        copy = self.model_copy()
        vars(copy).update({k: v for k, v in defaults.items() if k not in self.model_fields_set})
        return copy

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, data: Any, handler: Any) -> Any:
        if isinstance(data, cls):
            return data
        if isinstance(data, str) and cls.bare_key:
            data = {cls.bare_key: data}
        if not isinstance(data, Mapping):
            keys = ", ".join(cls.known_keys())
            raise ValueError(f"expected `key: value` pairs ({keys}), not {shown(data)}")
        fields, problems = cls._respell(data)
        try:
            section = handler({key: value for key, value in fields.items() if value is not None})
        except ValidationError as error:
            raise Problems(*problems, *problems_in(error)) from None
        refuse(*problems)
        return section

    @classmethod
    def _respell(cls, data: Mapping[Any, Any]) -> tuple[dict[str, Any], list[Problem]]:
        known = cls.known_keys()
        fields: dict[str, Any] = {}
        problems = []
        for written, value in data.items():
            key = written if written in known else spelled(written, known)
            if written in cls.ambiguous:
                complaint = cls.ambiguous[written]
            elif key is None and ":" in str(written):
                complaint = "unknown key; put a space after the colon"
            elif key is None:
                complaint = f"unknown key; {suggestion(written, known)}"
            elif key in fields:
                complaint = f"{key} is given twice; remove one"
            else:
                fields[key] = value
                continue
            problems.append(Problem((str(written),), complaint))
        return fields, problems
