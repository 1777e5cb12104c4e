"""Refuse a command line with a repeated flag or a stray word."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from mpecdemand.cli.exits import BAD_INPUT, stop
from mpecdemand.errors import listing


class StrictCommand(TyperCommand):
    """By default the last of a repeated flag wins, so `--instruments a --instruments b` would silently lose `a`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Check the line, then parse it as usual."""
        _, stray, given = self.make_parser(ctx).parse_args(args=list(args))
        for parameter, times in Counter(given).items():
            if times > 1 and not parameter.multiple and not getattr(parameter, "is_flag", False):
                remedy = "Keep one."
                if (parameter.metavar or "").startswith("FORMULA"):
                    remedy = 'Join the terms in one formula, as in "a + b".'
                elif parameter.name in ("formulation", "solver"):
                    remedy = "Keep one, or use `mpecdemand compare`."
                stop(f"{max(parameter.opts, key=len)} is given {times} times. {remedy}", BAD_INPUT)
        if stray:
            stop(
                f"No flag takes {listing(map(repr, stray))}. Put a value with spaces in quotes, as in "
                '--linear "1 + prices".',
                BAD_INPUT,
            )
        return super().parse_args(ctx, args)
