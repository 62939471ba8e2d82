"""An option that takes one value is refused a second, which would silently replace the first."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperOption


class NoRepeats(TyperCommand):
    """A command that checks its options before it reads them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The type of `ctx` is Click's, or in a later Typer a private copy of it."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option, count in Counter(given).items():
            single = isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
            if single and count > 1:
                ctx.fail(f"{option.opts[0]} takes one value, and was given {count} times.")
        return super().parse_args(ctx, args)
