"""Options from a TOML file, which has any long option of the command line by its name."""

import inspect
import os
import tomllib
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ._files import refuse_overwriting

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: One file may serve every command, so each passes over the keys of the others.
KEYS = (
    *("inputs", "outputs", "ignore", "time", "dt", "sheet", "encoding", "decimal", "dayfirst"),
    *("running", "settle", "exclude", "range", "max-attacked", "trusted", "tolerance", "order"),
    *("false-alarm", "clean", "behavior", "replay", "delay", "json", "report", "reconstructed"),
    *("flags", "output", "probation", "state", "silence", "write"),
    *("sensor-noise", "process-noise"),
)
#: The keys whose text is a list with commas, and those that name files.
_LISTS = ("inputs", "outputs", "ignore", "time", "trusted")
_FILES = ("clean", "behavior", "report", "reconstructed", "flags", "output", "state", "write")


def read_config(path: str | os.PathLike[str], wanted: Collection[str]) -> dict[str, Any]:
    """Return the `wanted` settings, with underscores in their names.

    The files that it names are sought beside it.
    """
    with open(path, "rb") as stream:
        try:
            table = tomllib.loads(stream.read().decode("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeError) as error:
            raise ValueError(f"{path} is no TOML file: {error}") from None
    settings = {}
    for key, value in table.items():
        if (name := key.replace("_", "-")) not in KEYS:
            (near,) = get_close_matches(name, KEYS, 1, 0.0)
            raise ValueError(f"{path} has the unknown key {key!r}; did you mean {near!r}?")
        if name in _LISTS and isinstance(value, str):
            value = names_in(value)
        if name in _FILES:
            items = value if isinstance(value, list) and name == "clean" else [value]
            if not all(isinstance(item, str) for item in items):
                raise ValueError(f"{path} has {key} = {value!r}, but it must name a file")
            items = [os.path.join(os.path.dirname(path), item) for item in items]
            value = items if name == "clean" else items[0]
        settings[key.replace("-", "_")] = value
    return {name: value for name, value in settings.items() if name in wanted}


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def configurable(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let the file that is given as `config` supply the keywords that a call leaves out."""
    parameters = inspect.signature(function).parameters.values()
    keywords = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    @wraps(function)
    def configured(*args: Any, **given: Any) -> _Result:
        if config := given.get("config"):
            given = read_config(config, keywords) | given
            refuse_overwriting([config], filter(None, map(given.get, _FILES)))
        return function(*args, **given)

    return configured
