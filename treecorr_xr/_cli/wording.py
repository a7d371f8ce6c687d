"""Spell the options and calls in the library's messages as flags and commands."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from typing import cast

import click

from .._errors import without_credentials
from .._messages import ANY, Call, Language, Option
from .flags import READING_FLAGS, Args, flags_of, looks_like_flag

_SUBCOMMANDS = {"delta_theta": "angle", "concat": "convert", "to_zarr": "convert"}
"""The functions whose subcommand has another name. Others, such as `fit`, are flags."""


class CommandLanguage(Language):
    """Spells options and calls in messages as the flags of the running subcommand.

    A flag that this subcommand lacks is shown with a subcommand that has it.
    """

    name = "command"

    def __init__(self, ctx: click.Context, args: Args) -> None:
        commands = cast(click.Group, ctx.find_root().command).commands
        self._running, self._args = str(ctx.command.name), args
        self._flags = {name: flags_of(commands[name]) for name in [self._running, *commands]}

    def offers(self, item: Option | Call) -> bool:
        if isinstance(item, Option):
            return item.name in self._flags[self._running]
        return item.name == "read" or self._subcommand(item.name) is not None

    def value(self, value: object) -> str:
        text = without_credentials(":".join(map(str, value)) if isinstance(value, tuple) else value)
        return subprocess.list2cmdline([text]) if os.name == "nt" else shlex.quote(text)

    def option(self, option: Option) -> str:
        """Spell an option as a flag, or as in Python if no subcommand has that flag."""
        if (subcommand := self._with_flag(option.name)) is None:
            return f"Python's {Language().option(option)}"
        absence = f"no {self._words(Option(option.name), subcommand)}"
        words = self._words(option, subcommand) or absence
        return words if subcommand == self._running else f"treecorr-xr {subcommand} {words}"

    def call(self, call: Call) -> str:
        """Spell a call as flags or as a subcommand, or as in Python if the command has neither."""
        if call.name == "read" and call.options:
            return " ".join(map(self.option, call.options))
        subcommand = self._subcommand(call.name)
        if subcommand is None or (words := self._line(self._options(call), subcommand)) is None:
            return f"Python's {Language().call(call)}"
        if call.name in self._flags[self._running]:
            return words
        return f"treecorr-xr {subcommand} {words}".strip()

    def statement(self, *calls: Call) -> str:
        """Spell calls as one command line on the user's file, or as in Python if there is none."""
        subcommand = self._subcommand(calls[-1].name)
        options = [option for call in calls for option in self._options(call)]
        options += [Option(*item) for item in self._args.typed(READING_FLAGS).items()]
        if subcommand is None or (words := self._line(options, subcommand)) is None:
            return Language().statement(*calls)
        return f"treecorr-xr {subcommand} {self.value(self._args.file)} {words}"

    def _with_flag(self, name: str) -> str | None:
        """Return the first subcommand that has a flag, beginning with the running one."""
        return next((command for command, flags in self._flags.items() if name in flags), None)

    def _subcommand(self, function: str) -> str | None:
        """Return the subcommand for a library function, as its name or as a flag, or None."""
        name = _SUBCOMMANDS.get(function, function)
        return name if name in self._flags else self._with_flag(name)

    def _options(self, call: Call) -> list[Option]:
        """Express a call as options: its arguments, and the function itself if that is a flag."""
        if call.name == "cycles":
            return [Option("cycles", call.arguments[0] if call.arguments else True), *call.options]
        options = list(map(Option, "yx" if call.name == "regress" else "xy", call.arguments))
        if _SUBCOMMANDS.get(call.name, call.name) not in self._flags:
            options.append(Option(call.name, True))
        return options + call.options

    def _line(self, options: list[Option], subcommand: str) -> str | None:
        """Return what to type for these options, or None if the subcommand lacks one."""
        if any(option.name not in self._flags[subcommand] for option in options):
            return None
        return " ".join(filter(None, (self._words(option, subcommand) for option in options)))

    def _words(self, option: Option, subcommand: str) -> str:
        """Return what to type for one option. That is nothing where it is the default."""
        flag, value = self._flags[subcommand][option.name], option.value
        spelling = flag.opts[0]
        if value is ANY or value is True:
            return spelling
        if value is False:
            return "".join(flag.secondary_opts)
        if value is None:
            return f"{spelling} none" if "|none" in str(flag.metavar) else ""
        if isinstance(value, Mapping):
            value = [f"{column}={item}" for column, item in value.items()]
        values = list(value) if isinstance(value, list | tuple | range) else [value]
        words = list(map(self.value, values))
        in_a_row = flag.takes_several and not any(looks_like_flag(str(item)) for item in values)
        if flag.multiple and not (in_a_row and words):
            return " ".join(f"{spelling} {word}" for word in words)
        return f"{spelling} {(' ' if in_a_row or flag.nargs > 1 else ',').join(words)}"
