"""Problems as text: one line each, with the file, the line, the key and the remedy."""

from collections.abc import Iterable

from dkrun.config.section import Problem

MAX_SHOWN = 50


def sentence(problem: Problem, place: str = "") -> str:
    """A problem after the place where its key was written."""
    return ": ".join(filter(None, (place, ".".join(problem.key), problem.message)))


def describe(problems: Iterable[Problem]) -> str:
    """List problems that come from no file."""
    return listing(map(sentence, problems))


def listing(lines: Iterable[str]) -> str:
    """One complaint as it is, or several under a count."""
    unique = list(dict.fromkeys(lines))
    if len(unique) == 1:
        return unique[0]
    more = [f"and {len(unique) - MAX_SHOWN} more"] if len(unique) > MAX_SHOWN else []
    return "\n  ".join([f"the config has {len(unique)} problems:", *unique[:MAX_SHOWN], *more])
