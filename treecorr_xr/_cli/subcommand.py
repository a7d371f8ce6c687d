"""The decorator that makes a subcommand of a function."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from .._messages import speaking
from .parsing import Args, Command, Flag, Flags
from .wording import CommandLanguage

FILE = click.Argument(["file"])


def command(
    *arguments: click.Argument, sections: Mapping[str, Flags]
) -> Callable[[Callable[[Args], None]], Command]:
    """Make a subcommand of a function. Its docstring is the help, and `sections` has the flags."""

    def decorate(function: Callable[[Args], None]) -> Command:
        def callback(**values: Any) -> None:
            lists = {name: list(v) or None for name, v in values.items() if isinstance(v, tuple)}
            args, ctx = Args(**values | lists), click.get_current_context()
            with speaking(CommandLanguage(ctx, args)):
                function(args)

        flags = [Flag(*row, title) for title, table in sections.items() for row in table.items()]
        params = [*arguments, *flags]
        return Command(function.__name__, callback=callback, params=params, help=function.__doc__)

    return decorate
