"""The example configs that `dkrun init` writes."""

from pathlib import Path

from dkrun.config.model import NUMERALS
from dkrun.config.values import choose
from dkrun.errors import InputError
from dkrun.storage.output_file import Location, prepare


def example_files() -> dict[str, Path]:
    """Each example's file by name, the paper's models first."""
    package = Path(__file__).parents[1]
    # A wheel holds a copy of the checkout's configs/; an editable install uses the original.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    found = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    return {name: found[name] for name in [*NUMERALS.values(), *found]}


def list_examples() -> str:
    """The names, each with its file's first comment line."""
    files = example_files()
    width = max(map(len, files))
    return "\n".join(
        f"{name:{width}}  {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}"
        for name, path in files.items()
    )


def write_example(name: str, output: Location | None = None) -> Path:
    """Copy an example, by default to NAME.yaml, without overwriting anything."""
    files = example_files()
    try:
        name = choose(name.removesuffix(".yaml"), [*files, *NUMERALS])
    except ValueError as error:
        raise InputError(f"no such example: {error}") from None
    source = files[NUMERALS.get(name, name)]
    target = prepare(source.name if output is None else output)
    try:
        file = target.open("xb")
    except FileExistsError:
        raise InputError(f"{target} already exists; choose another name with -o") from None
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}; choose another -o") from None
    with file:
        file.write(source.read_bytes())
    return target
