"""The products, agents and consumers of a study, checked once and kept in the user's order."""

import copy
import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.columns import column, groups, numbers, rows
from mpecdemand.data.formulas import Expression
from mpecdemand.data.ids import match_ids
from mpecdemand.data.names import key, respellings, words
from mpecdemand.data.people import OUTSIDE, Agents, Consumers, read_agents, read_consumers
from mpecdemand.data.reading import Source, read_table
from mpecdemand.data.sales import Sales, Shares, read_amounts, read_sales, size_argument
from mpecdemand.data.shapes import wide_hint
from mpecdemand.data.totals import refuse_totals
from mpecdemand.errors import InputError, listing, require_flag, require_type, shown, suggestion
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class ColumnNames:
    """Which column plays which part. None marks an optional column that the table lacks."""

    market: tuple[str, ...]
    product: str | None
    share: str | None
    quantity: str | None
    size: str | float | None
    price: str | None
    firm: str | None


class Data:
    """Sales by market and product, with optional agents and sampled consumers. Pass it to `Model`.

    Each table is a pandas or Polars frame, a path or a `File`. Names of columns match whatever their letter case and
    spaces. A product without a row was not offered; a row with zero sales was offered and not bought.
    `share`, `quantity`, `size` and `price` also take a formula in the columns, such as "population / 4".

    Args:
        products: One row for each market and product.
        market: The column, or columns, that identify a market in every table.
        product: The product id (default `product_ids`, if present).
        share: The market share (default `shares`).
        quantity: Units sold, in place of `share`. Without `size`, only shares among buyers are known.
            "units.fillna(0)" says that a blank or "-" in `units` means that nothing sold.
        size: The number of consumers in each market: a column, a formula or a number.
        price: The price (default `prices`, if present). A formula's values become the column `prices`.
        firm: The owner (default `firm_ids`, if present).
        agents: The market column, demographics, and optional `weights` and `nodes0`, `nodes1`, ...
        consumers: The market column, `choice` and demographics.
        outside: The outside good's label in `choice`.
        importance_weights: Keep agents' weights that do not sum to one.
        keep_totals: Keep rows whose sales equal the sum of other rows, which are otherwise refused as subtotals.
    """

    def __init__(
        self,
        products: Source,
        *,
        market: str | Sequence[str] = "market_ids",
        product: str | None = None,
        share: str | None = None,
        quantity: str | None = None,
        size: str | float | None = None,
        price: str | None = None,
        firm: str | None = None,
        agents: Source | None = None,
        consumers: Source | None = None,
        outside: Any = "outside",
        importance_weights: bool = False,
        keep_totals: bool = False,
    ) -> None:
        market = _market_columns(market)
        _require_names(product=product, share=share, quantity=quantity, price=price, firm=firm)
        require_flag("importance_weights", importance_weights)
        require_flag("keep_totals", keep_totals)
        require_type("outside", outside, Hashable, "one label, such as 'outside' or 0")
        ids = [*market, product or "product_ids", firm or "firm_ids"]
        optional = [name for name in (price or "prices", size) if isinstance(name, str)]
        table = read_table(products, "products", ids, [*market, quantity or share or "shares"], optional, keep_totals)
        self.products = table
        sales_column = _sales_column(table, market, product, share, quantity)
        self.names = ColumnNames(
            market=market,
            product=_optional(table, product, "product_ids"),
            share=None if quantity else sales_column,
            quantity=quantity,
            size=size_argument(size, table),
            price=_price_column(table, price),
            firm=_optional(table, firm, "firm_ids"),
        )
        amounts = read_amounts(table, sales_column, "quantity" if quantity else "share")
        if not keep_totals:
            refuse_totals(table, sales_column, amounts, market, self.names.product)
        self.market_of, self.markets = groups(table, market)
        self._refuse_repeats()
        self.sales = read_sales(
            table, self.market_of, self.markets, amounts, sales_column, quantity is None, self.names.size
        )
        self.outside, self.importance_weights = outside, importance_weights
        self.agents: Agents | None = None
        self.consumers: Consumers | None = None
        if agents is not None:
            people = read_table(agents, "agents", market, market, ["weights"])
            _warn_of_misnamed_weights(people)
            self.agents = read_agents(people, market, self.markets, importance_weights)
        if consumers is not None:
            sample = read_table(consumers, "consumers", [*market, "choice"])
            offered = column(table, self.require("product", "Matching consumers' choices"))
            self.consumers = read_consumers(sample, market, self.markets, self.market_of, offered, outside)

    def __len__(self) -> int:
        return len(self.products)

    def __repr__(self) -> str:
        zeros = np.mean(self.sales.amounts == 0)
        return f"Data({len(self):,} rows, {len(self.markets):,} markets, {zeros:.1%} zeros)"

    def require(self, part: str, purpose: str) -> str:
        """Return the name of the "product", "price" or "firm" column. If there is none, the error names `purpose`."""
        if (name := getattr(self.names, part)) is None:
            raise InputError(f"{purpose} needs the {part} column. Name it with Data(..., {part}='...').")
        return str(name)

    def shares(self, purpose: str) -> Shares:
        """Return the observed shares, or raise an error saying that `purpose` needs the market size."""
        if self.sales.shares is None:
            raise InputError(
                f"{purpose} needs the market size, and only quantities were given. Pass Data(..., size=...), or use "
                "UnknownMarketSize."
            )
        return self.sales.shares

    def sizes(self, purpose: str) -> Array:
        """Return the number of consumers in each market, or raise an error saying that `purpose` needs it."""
        if self.sales.sizes is None:
            raise InputError(f"{purpose} needs the market size. Pass Data(..., size=...), as a column or a number.")
        return self.sales.sizes

    def counts(self, purpose: str, remedy: str = "Give units sold as `quantity`.") -> Array:
        """Return each row's sales as whole numbers, or raise an error saying that `purpose` needs them."""
        sizes, amounts = self.sizes(purpose), self.sales.amounts
        counts = np.round(amounts)
        # Shares in a file are rounded, so share times size is only close to a whole number.
        tolerance = 1e-6 if self.names.quantity else 0.02
        fractional = (np.abs(amounts - counts) > tolerance) | ((counts == 0) & (amounts > 1e-9))
        if (partial := np.abs(sizes - np.round(sizes)) > 1e-6).any():
            raise InputError(
                f"{purpose} needs sales and market sizes that are counts, and size={self.names.size!r} is not a whole "
                f"number in markets {listing(self.markets[partial])} (the first: {sizes[partial][0]:.10g}). Round it, "
                f"as in size={self._rounded_size()!r}."
            )
        if fractional.any():
            first = np.argmax(fractional)
            raise InputError(
                f"{purpose} needs sales and market sizes that are counts, and those in "
                f"{rows(self.products, fractional)} are not (the first: {amounts[first]:.10g} of "
                f"{sizes[self.market_of[first]]:.10g}). {remedy}"
            )
        return counts

    def prices(self, purpose: str) -> Array:
        """Return the prices, or raise an error saying that `purpose` needs them."""
        return numbers(self.products, self.require("price", purpose))

    def market_totals(self, values: Array) -> Array:
        """Sum a value of each row within markets."""
        return np.bincount(self.market_of, values, len(self.markets))

    @cached_property
    def product_counts(self) -> Array:
        """The number of products in each market."""
        return np.bincount(self.market_of)

    @cached_property
    def row_labels(self) -> pd.Index:
        """Each row's market and product; the table's index stands in for missing product ids."""
        product = self.products.index.to_flat_index() if self.names.product is None else self.names.product
        parts = [self.products[name] if isinstance(name, str) else name for name in (*self.names.market, product)]
        return pd.MultiIndex.from_arrays(parts)

    def find_market(self, label: Any) -> int:
        """Return the position of the market with this label."""
        label = tuple(label) if isinstance(label, list) else label
        position = int(match_ids([label], self.markets, "market")[0])
        if position < 0:
            raise InputError(
                f"There is no market {label!r} in the estimation sample. {suggestion(label, self.markets)}"
            )
        return position

    def subset(self, keep: Array) -> "Data":
        """Return the rows where `keep` is true. Markets left empty are dropped, with their agents and consumers."""
        kept_markets = self.market_totals(keep) > 0
        renumber = np.cumsum(kept_markets) - 1
        part = self._replace(
            products=self.products[keep], markets=self.markets[kept_markets], market_of=renumber[self.market_of[keep]]
        )
        shares, sizes = self.sales.shares, self.sales.sizes
        if shares is not None:
            outside = shares.outside + self.market_totals(shares.inside * ~keep)
            shares = Shares(shares.inside[keep], outside[kept_markets])
        part.sales = Sales(self.sales.amounts[keep], shares, None if sizes is None else sizes[kept_markets])
        if (agents := self.agents) is not None:
            stay = kept_markets[agents.market_of]
            part.agents = Agents(agents.table[stay], renumber[agents.market_of[stay]], agents.weights[stay])
        if (consumers := self.consumers) is not None:
            stay = kept_markets[consumers.market_of]
            new_row = np.append(np.where(keep, np.cumsum(keep) - 1, OUTSIDE), OUTSIDE)
            chosen_row = new_row[consumers.chosen_row[stay]]
            part.consumers = Consumers(consumers.table[stay], renumber[consumers.market_of[stay]], chosen_row)
        return part

    def spelt_as(self, formulas: Iterable[Any]) -> "Data":
        """Return the data with the columns spelt as these formulas spell them, whatever their case and spaces."""
        wanted = [word for text in formulas if isinstance(text, str) for word in (text, *words(text))]
        people = {role: part for role in ("agents", "consumers") if (part := getattr(self, role)) is not None}
        # A name that one table has exactly means that column, and no other table's.
        for_people = [name for name in wanted if name not in self.products.columns]
        for_products = [n for n in wanted if n in self.products or all(n not in p.table for p in people.values())]
        changes = {role: respellings(part.table.columns, for_people, role) for role, part in people.items()}
        renamed = respellings(self.products.columns, for_products, "products")
        if not renamed and not any(changes.values()):
            return self
        data = self._replace(products=self.products.rename(columns=renamed))
        parts: dict[str, Any] = {part: renamed.get(name, name) for part, name in vars(self.names).items()}
        parts["market"] = tuple(renamed.get(name, name) for name in self.names.market)
        data.names = ColumnNames(**parts)
        markets = dict(zip(self.names.market, data.names.market, strict=True))
        for role, part in people.items():
            setattr(data, role, replace(part, table=part.table.rename(columns=changes[role] | markets)))
        return data

    def _replace(self, **changes: Any) -> "Data":
        """Return a copy with these attributes replaced. Nothing is checked again."""
        assert changes.keys() <= vars(self).keys()
        other = copy.copy(self)
        vars(other).update(changes)
        for cached in ("product_counts", "row_labels"):
            vars(other).pop(cached, None)
        return other

    def _rounded_size(self) -> str | int:
        size = self.names.size
        if not isinstance(size, str):
            return max(round(size or 0), 1)
        return f"round(`{size}`)" if size in self.products.columns and not size.isidentifier() else f"round({size})"

    def _refuse_repeats(self) -> None:
        if self.names.product is None:
            return
        product_of, ids = groups(self.products, [self.names.product])
        repeated = pd.Index(self.market_of * len(ids) + product_of).duplicated()
        if repeated.any():
            pairs = dict.fromkeys(
                f"product {ids[product_of[row]]} in market {self.markets[self.market_of[row]]}"
                for row in np.flatnonzero(repeated)
            )
            raise InputError(
                f"These appear more than once: {listing(pairs)} ({rows(self.products, repeated)}). Add up or remove "
                "the repeats, or name the columns that tell the markets apart."
            )


def _market_columns(market: Any) -> tuple[str, ...]:
    names = tuple(market) if isinstance(market, Iterable) and not isinstance(market, str) else (market,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"`market` must be a column's name, or a list of different names, not {shown(market)}.")
    return names


def _warn_of_misnamed_weights(agents: pd.DataFrame) -> None:
    """Weights under another name would be ignored, and every agent would count the same."""
    alike = [name for name in agents.columns if key(name) in ("weight", "wt", "wgt", "pweight")]
    if alike and "weights" not in agents.columns:
        warnings.warn(
            f"The agents count equally, since their table has no column 'weights'. If '{alike[0]}' holds their "
            "weights, rename it.",
            stacklevel=3,
        )


def _require_names(**arguments: Any) -> None:
    for argument, name in arguments.items():
        require_type(argument, name, str | None, "a column's name")


def _sales_column(
    table: pd.DataFrame, market: Sequence[str], product: str | None, share: str | None, quantity: str | None
) -> str:
    """Return the name or formula of the sales, having checked that the table has them and the markets."""
    if share is not None and quantity is not None:
        raise InputError("Give `share` or `quantity`, not both.")
    sales = quantity or share or "shares"
    hint = "" if Expression.of(sales) else wide_hint(table, market, product or "product_ids", sales)
    for name in market:
        if name not in table.columns:
            raise InputError(
                f"The products table has no column '{name}'. Name the columns that identify a market with "
                f"market='...'. {suggestion(name, table.columns)}{hint}"
            )
    if share is None and quantity is None and "shares" not in table.columns:
        raise InputError(
            "The products table has no column 'shares'. Name the sales with share='...', or with quantity='...' and "
            f"size=.... Its columns are: {listing(table.columns, 12)}.{hint}"
        )
    if hint:
        raise InputError(f"The products table has no column '{sales}'. {suggestion(sales, table.columns)}{hint}")
    return sales


def _price_column(table: pd.DataFrame, price: str | None) -> str | None:
    """Return the price's name. A formula becomes the column `prices`, since a model has to name and change it."""
    if price is not None and price not in table.columns and Expression.of(price):
        values = numbers(table, price)
        if taken := [name for name in table.columns if key(name) == "prices"]:
            raise InputError(
                f"price={price!r} would be called 'prices' in the model, and the table has a column '{taken[0]}' "
                f"already. Rename that column, or write I({price}) in the model's formulas."
            )
        table["prices"] = values
        return "prices"
    name = _optional(table, price, "prices")
    if name is not None and table[name].dtype.kind == "O":
        # A formula would turn prices such as "2 EUR" into dummies.
        numbers(table.loc[table[name].notna(), [name]], name)
    return name


def _optional(table: pd.DataFrame, given: str | None, default: str) -> str | None:
    if given is None:
        return default if default in table.columns else None
    if given not in table.columns:
        raise InputError(f"The products table has no column '{given}'. {suggestion(given, table.columns)}")
    return given
