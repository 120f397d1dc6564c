"""The names under which the summary lists a number for each species, such as its mass."""

from collections.abc import Collection, Iterator

#: Beside a number NAME, the summary holds NAME_error and NAME_drift.
_ENDINGS = ("error", "drift")


def species_column(quantity: str, name: str, names: Collection[str]) -> str:
    """`QUANTITY_of_NAME`, with NAME in brackets where it would be, say, another species' error."""
    stem, _, ending = name.rpartition("_")
    return f"{quantity}_of_" + (f"({name})" if ending in _ENDINGS and stem in names else name)


def mass_column(name: str, names: Collection[str]) -> str:
    return species_column("mass", name, names)


def check_species_columns(quantity: str, names: Collection[str]) -> Iterator[str]:
    for name in names:
        if (column := species_column(quantity, name, names)) != (plain := f"{quantity}_of_{name}"):
            stem, _, ending = name.rpartition("_")
            yield (
                f"the {quantity} of {name} is called {column} in tables and plots, as {plain} "
                f"would be the {ending} of the {quantity} of {stem}. "
                "Rename the species to avoid this"
            )
