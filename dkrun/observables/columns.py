"""The names under which the summary lists each species' mass."""

from collections.abc import Collection, Iterator

#: Beside a number NAME, the summary holds NAME_error and NAME_drift.
_ENDINGS = ("error", "drift")


def mass_column(name: str, names: Collection[str]) -> str:
    """`mass_of_NAME`, or `mass_of_(NAME)` where that would be, say, another species' error."""
    stem, _, ending = name.rpartition("_")
    return f"mass_of_({name})" if ending in _ENDINGS and stem in names else f"mass_of_{name}"


def check_mass_columns(names: Collection[str]) -> Iterator[str]:
    for name in names:
        if (column := mass_column(name, names)) != f"mass_of_{name}":
            stem, _, ending = name.rpartition("_")
            yield (
                f"the mass of {name} is called {column} in tables and plots, as mass_of_{name} "
                f"would be the {ending} of the mass of {stem}. Rename the species to avoid this"
            )
