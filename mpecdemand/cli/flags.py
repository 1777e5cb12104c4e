"""The flags that several commands share. Each has the name of the Python argument that it sets."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer


class Flag(NamedTuple):
    """A flag's placeholder, its help and its type. Its default is None, which leaves the argument alone."""

    metavar: str | None
    help: str
    kind: Any = str
    has_negative: bool = False  # Whether there is also a flag --no-NAME.


DATA = {
    "market": Flag("COLUMN[,COLUMN]", "The columns that identify a market. Default: market_ids.", list[str]),
    "product": Flag("COLUMN", "The product id. Default: product_ids."),
    "share": Flag("COLUMN|FORMULA", "The market share. Default: shares."),
    "quantity": Flag("COLUMN|FORMULA", 'Units sold, in place of shares. "units.fillna(0)" reads blanks as zeros.'),
    "size": Flag("COLUMN|FORMULA|NUMBER", 'The number of consumers in each market, such as "population / 4".'),
    "price": Flag("COLUMN|FORMULA", "The price. Default: prices, which is also the name that a formula gets."),
    "firm": Flag("COLUMN", "The owner. Default: firm_ids."),
    "agents": Flag("FILE", "Each market's demographics, with optional weights and nodes."),
    "consumers": Flag("FILE", "Sampled consumers, with their choice and demographics."),
    "outside": Flag("LABEL", "The outside good's label among the choices."),
    "importance_weights": Flag(None, "Keep agents' weights that do not sum to one.", bool),
    "keep_totals": Flag(None, "Keep rows whose sales equal the sum of other rows.", bool),
}
FILE = {
    "sheet": Flag("NAME", "The products' sheet in a workbook."),
    "header": Flag("N", "The line of the products' column names.", int),
    "separator": Flag("CHARACTER", "The products' separator: one character, tab or space."),
    "decimal": Flag(".|,", "The products' decimal mark."),
    "encoding": Flag("NAME", "The products' encoding, such as cp1252."),
    "names": Flag("NAME,NAME,...", "The name of every column of the products, if the file has no header."),
}
MODEL = {
    "linear": Flag("FORMULA", 'The terms of mean utility, such as "1 + prices + sugar".'),
    "endogenous": Flag("FORMULA", "The endogenous terms. Default: whatever uses the price."),
    "instruments": Flag("FORMULA", "The excluded instruments. Default: demand_instruments*."),
    "absorb": Flag("FORMULA", 'Fixed effects, such as "product_ids + store:week".'),
    "random": Flag("FORMULA", "The characteristics with normal random coefficients."),
    "interactions": Flag("FORMULA", 'Tastes by demographics, such as "income + prices:income".'),
    "nests": Flag("COLUMN", "The column that assigns products to nests."),
    "integration": Flag("RULE", 'Such as "Quadrature(7)" or "Sobol(512)".'),
    "correlated": Flag("FORMULA|true", "The random coefficients that are correlated."),
    "lognormal": Flag("FORMULA", "The random coefficients that are lognormal."),
    "nodes": Flag("TERM=COLUMN", "The agents' column of nodes for a random term. Repeatable.", list[str]),
    "clusters": Flag("COLUMN[,COLUMN]", "Cluster the standard errors by one column, or by two.", list[str]),
    "lags": Flag("N|auto", "Driscoll-Kraay standard errors, where --clusters is the column of periods."),
    "fixed": Flag("NAME=VALUE", "Hold a parameter at a value. Repeatable.", list[str]),
    "bounds": Flag("NAME=LOW:HIGH", "Bound a parameter. Either end can be left out. Repeatable.", list[str]),
}
SEARCH = {
    "start": Flag("NAME=VALUE", "A nonlinear parameter's starting value. Repeatable.", list[str]),
    "starts": Flag("N", "Try this many starts, and keep the best. Default: 1.", int),
    "seed": Flag("N", "Seeds everything random. Default: 0.", int),
    "jobs": Flag("N", "Processes. Default: -1, for every core.", int),
    "accelerate": Flag(None, "Let specialised methods supply starts and run bootstraps. Default: on.", bool, True),
}


def with_flags(*groups: dict[str, Flag]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add flags to a command. It receives those that were given in its `flags` argument, by name."""
    shared = {name: flag for group in groups for name, flag in group.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**options: Any) -> None:
            given = {name: options.pop(name) for name in shared}
            command(flags={name: value for name, value in given.items() if value not in (None, [])}, **options)

        own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "flags"]
        parameters = [*own, *(_parameter(name, flag) for name, flag in shared.items())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def option(name: str) -> str:
    """Return the flag that sets a Python argument."""
    return "--" + name.replace("_", "-")


def _parameter(name: str, flag: Flag) -> inspect.Parameter:
    spelling = f"{option(name)}/{option(f'no_{name}')}" if flag.has_negative else option(name)
    described = typer.Option(spelling, metavar=flag.metavar, help=flag.help, show_default=False)
    annotation = Annotated[flag.kind | None, described]  # type: ignore[name-defined]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
