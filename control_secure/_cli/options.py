"""The options of a command, from its line and from a file. The line wins."""

import argparse
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from .._config import read_config
from .._files import refuse_overwriting

#: Only one of these says what a log is compared with.
MODES = ("clean", "behavior", "replay", "delay")
#: The arguments that name files.
_READ = ("live", "clean", "behavior", "model", "config")
_WRITTEN = ("report", "flags", "reconstructed", "output", "state")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def parsed(parser: argparse.ArgumentParser, arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the options of a command line, which is the program's own by default."""
    line = list(sys.argv[1:] if arguments is None else arguments)
    options, unknown = parser.parse_known_args(line)
    (commands,) = (each for each in parser._actions if isinstance(each, argparse._SubParsersAction))
    command = commands.choices[options.command]
    if unknown:
        near = get_close_matches(unknown[0].partition("=")[0], command._option_string_actions, 1)
        hint = f" (did you mean {near[0]}?)" if near else ""
        command.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    if getattr(options, "config", None):
        actions = {each.dest: each for each in command._actions if each.option_strings}
        # An option that stays None with that for its default is not on the line.
        given = command.parse_args(line[1:], argparse.Namespace(**dict.fromkeys(actions)))
        taken = {name for name, value in vars(given).items() if value is not None}
        taken |= set(MODES) if taken.intersection(MODES) else set()
        for name, value in read_config(options.config, set(actions) - taken).items():
            setattr(options, name, _as_option(actions[name], value, options.config))
    modes = [name for name in MODES if getattr(options, name, None) not in (None, False)]
    if len(modes) > 1:
        command.error(f"{options.config} has both {modes[0]} and {modes[1]}, and one must go")
    if options.command == "watch" and not modes:
        command.error("one of the arguments --clean --behavior is required")
    if options.command == "learn" and not options.output:
        command.error("the following arguments are required: -o/--output")
    read, written = (_paths(options, names) for names in (_READ, _WRITTEN))
    refuse_overwriting(read, written)
    return options


def _paths(options: argparse.Namespace, names: Sequence[str]) -> list[str]:
    values = filter(None, (getattr(options, name, None) for name in names))
    return [path for each in values for path in (each if isinstance(each, list) else [each])]


def _as_option(action: argparse.Action, value: Any, path: str) -> Any:
    """Return a value of the file as the command line would have given it."""
    kinds: dict[Any, Any] = {int: int, float: int | float}
    if not isinstance(value, bool if action.nargs == 0 else kinds.get(action.type, object)):
        wanted = "true or false" if action.nargs == 0 else "a number"
        raise ValueError(f"{path} has {action.dest} = {value!r}, but it must be {wanted}")
    if action.dest not in ("tolerance", "delay"):
        return value
    if isinstance(value, dict):
        return [f"{name}={number}" for name, number in value.items()]
    return list(map(str, value)) if isinstance(value, list) else str(value).split(",")
