"""Warnings for a valid config that probably does not mean what its author meant."""

import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from dkrun.config.formulas import BUILT_IN, Sections, output_formulas
from dkrun.config.model import Custom, Model
from dkrun.config.reactions import identity
from dkrun.config.tree import Change, assigned, keys_at, species_in
from dkrun.config.values import closest


def warn_of_changes(before: Any, changes: Sequence[Change], model: Model) -> None:
    """Warn of changes to the tree `before` that add a species, or only seem to remove one."""
    if not isinstance(model, Custom) or not any(species_in(path) for path, _ in changes):
        return
    reacting = {name for text in model.reactions or () for name in _names_in(text)}
    texts = {}
    for path, value in changes:
        known = keys_at(before, ("model", "species")) or ["A"]
        if (name := species_in(path)) and name in (model.species or ()):
            if name not in known and name not in reacting:
                texts[name] = (
                    f"{'.'.join(path)} adds a species {name!r} that the config does not "
                    f"otherwise have; did you mean {closest(name, known) or ' or '.join(known)}?"
                )
            if len(path) == 3 and value is None:
                others = ", ".join(each for each in model.species or () if each != name)
                texts[name] = (
                    f"model.species.{name}=null does not remove {name}, but leaves it a species "
                    "without a share or terms of its own; to remove it, give all of model.species "
                    f"anew, as in model.species=[{others}]"
                )
        before = assigned(before, path, value)
    for text in texts.values():
        logging.getLogger("dkrun").warning("%s", text)


def warn_of_model(config: Sections) -> None:
    """Warn of parameters that hide a variable, and of reactions that are written twice."""
    if isinstance(model := config.model, Custom):
        for text in (*_hidden_variables(model, config), *_repeated_reactions(model)):
            logging.getLogger("dkrun").warning("%s", text)


def _hidden_variables(model: Custom, config: Sections) -> Iterator[str]:
    formulas = [(("model", *each.path), each.text, each.variables) for each in model.written()]
    formulas += output_formulas(config)
    formulas.append((("time", "stop_when"), config.time.stop_when or "", list(BUILT_IN)))
    for name in model.parameters:
        if keys := dict.fromkeys(
            ".".join(path)
            for path, text, variables in formulas
            if name in variables and name in _names_in(text)
        ):
            yield (
                f"model.parameters.{name} hides the variable {name}, so {name} is a constant in "
                f"{', '.join(keys)}; rename the parameter, or remove it if you mean the variable"
            )


def _repeated_reactions(model: Custom) -> Iterator[str]:
    first: dict[object, str] = {}
    for text in model.reactions or ():
        if (earlier := first.setdefault(identity(text), text)) != text:
            yield (
                f"model.reactions has `{text}` beside `{earlier}`. They are the same reaction, "
                "so their rates add; remove one, or write it once with the sum"
            )


def _names_in(text: str) -> list[str]:
    """The names in a formula or a reaction."""
    return re.findall(r"[^\W\d]\w*", unicodedata.normalize("NFKC", text))
