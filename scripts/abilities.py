"""Write the manual's table of what works where from the solvers' own declarations."""

from collections.abc import Iterator

from dkrun.config.terms import POSITION, VARIABLES
from dkrun.solvers.abilities import ANY_CURRENT, Abilities
from dkrun.solvers.choice import SOLVERS
from scripts.pages import DOCS, markdown_table, replace_part

PAGE = DOCS / "methods.md"
TERMS = list(dict.fromkeys([*VARIABLES, *(key for s in SOLVERS for key in s.abilities.terms)]))


def _cells(abilities: Abilities) -> Iterator[str]:
    yield ", ".join(abilities.schemes)
    yield ", ".join(dict.fromkeys(s for schemes in abilities.schemes.values() for s in schemes))
    yield "yes" if abilities.given_step else "no"
    yield ", ".join(abilities.walls)
    rows = [(abilities.terms.get(key), VARIABLES.get(key, ())) for key in TERMS]
    for variables, possible in [*rows, (abilities.currents, ANY_CURRENT)]:
        if variables is None or set(variables) >= set(possible):
            yield "no" if variables is None else "yes"
        elif not variables:
            yield "constant"
        else:
            yield "of " + ", ".join(name for name in variables if name not in POSITION[1:])


def table() -> str:
    keys = ["framework", "scheme", "time.dt", "grid.boundary", *TERMS, "output.currents"]
    columns = [list(_cells(kind.abilities)) for kind in SOLVERS]
    header = ["", *(kind.abilities.name for kind in SOLVERS)]
    return markdown_table(header, zip([f"`{key}`" for key in keys], *columns, strict=True))


if __name__ == "__main__":
    replace_part(PAGE, "table of solvers", table())
