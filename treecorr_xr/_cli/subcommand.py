"""Make a subcommand of a function and its tables of flags."""

from collections.abc import Callable, Mapping
from itertools import groupby

import click

from .._messages import speaking
from .flags import Args, Flag, Flags, flags_of, looks_like_flag
from .output import check_outputs
from .wording import CommandLanguage

FILE = click.Argument(["file"])


class Command(click.Command):
    """A subcommand whose help has sections, and whose flags may take several values."""

    def invoke(self, ctx: click.Context) -> None:
        """Check the outputs, and call the function with messages worded for the command."""
        lists = {name: list(v) or None for name, v in ctx.params.items() if isinstance(v, tuple)}
        ctx.params = {"args": (args := Args(**ctx.params | lists))}
        with speaking(CommandLanguage(ctx, args)):
            check_outputs(args)
            super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, flags in groupby(flags_of(self).values(), lambda flag: flag.section):
            with formatter.section(title):
                formatter.write_dl([row for flag in flags if (row := flag.get_help_record(ctx))])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Rewrite `-x a b` as `-x a -x b`, since click's options take a fixed number of values."""
        flags = {flag.opts[0]: flag for flag in flags_of(self).values()}
        words: list[str] = []
        for word, following in zip(args, [*args[1:], "--"], strict=False):
            previous = flags.get(words[-2]) if len(words) > 1 else None
            if previous and previous.takes_several and not looks_like_flag(word):
                words.append(words[-2])
            words.append(word)
            if word in flags and flags[word].value_is_optional and looks_like_flag(following):
                words.append("")
        return super().parse_args(ctx, words)


def command(*arguments: click.Argument, sections: Mapping[str, Flags]) -> Callable[..., Command]:
    """Make a subcommand of a function. Its docstring is the help, and `sections` has the flags."""
    flags = [Flag(*row, title) for title, table in sections.items() for row in table.items()]
    return click.command(cls=Command, params=[*arguments, *flags])
