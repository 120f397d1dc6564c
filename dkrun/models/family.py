"""A config's equation as a function of one of its parameters."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from dkrun.config import Config
from dkrun.config.model import Custom
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation

#: Terms that cannot by themselves make one species' uniform state unstable to a pattern.
_WITHOUT_THRESHOLD = {"diffusivity", "external_potential", "drift", "levy"}


class Family(NamedTuple):
    """The equations that differ from a config's in one dotted key of its model."""

    config: Config
    key: str

    @property
    def value(self) -> float:
        """The config's own."""
        model, name = self.config.model, self.key.rsplit(".", 1)[1]
        if isinstance(model, Custom) and self.key.startswith("model.species."):
            return (model.species or {})[self.key.split(".")[2]].share or 0.0
        return float(model.parameters[name] if isinstance(model, Custom) else getattr(model, name))

    def at(self, value: float) -> Equation | None:
        """The equation at this value of the key, or None if the model cannot take it."""
        model, name = self.config.model, self.key.rsplit(".", 1)[1]
        if self.key.startswith("model.species."):
            with contextlib.suppress(InputError):
                return build_equation(self.config.updated({self.key: value, "sweep": None}))
            return None
        if isinstance(model, Custom):
            model = model.model_copy(update={"parameters": model.parameters | {name: value}})
        elif value >= 0:  # No named model with a threshold allows less.
            model = model.model_copy(update={name: value})
        else:
            return None
        try:
            return build_equation(self.config.model_copy(update={"model": model}))
        except InputError:
            return None


def families(config: Config, key: str | None = None) -> Iterator[Family]:
    """The families of equations in which a threshold may lie.

    Without a key, that is the model's control parameter; for a custom model, the swept and then
    its other parameters.
    """
    model = config.model.written_out(len(config.grid.shape), math.prod(config.grid.length))
    if not model.species and {key for key, _, _ in model.formulas()} <= _WITHOUT_THRESHOLD:
        return
    if key:
        keys = [key]
    elif config.model.control_parameter:
        keys = [f"model.{config.model.control_parameter}"]
    else:
        keys = list(config.sweep.parameters) if config.sweep else []
        keys += [f"model.parameters.{name}" for name in model.parameters]
    yield from (Family(config, each) for each in keys if each.startswith("model."))
