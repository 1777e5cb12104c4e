"""Where a table's zero sales are, and how long its tail of slow sellers is (Gandhi, Lu and Shi 2023, section 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data import Data
from mpecdemand.data.columns import groups
from mpecdemand.errors import InputError, listing, require_type
from mpecdemand.model.model import Model
from mpecdemand.reporting.advice import Advice, advise
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.escaping import escape_plot
from mpecdemand.runtime.wrapping import printable, wrapped

COUNT_EDGES = (0, 1, 2, 4, 9, 99, 999, np.inf)
COUNT_LABELS = ("0", "1", "2", "3 to 4", "5 to 9", "10 to 99", "100 to 999", "1,000 or more")


@dataclass(frozen=True, eq=False, repr=False)
class ZeroDiagnosis:
    """The zeros in a table. Sales are in `unit`: units sold where they are known, and otherwise market shares.

    Attributes:
        rows, zeros: How many rows there are, and how many of them sold nothing.
        top_fifth: The part of all sales that goes to the best-selling fifth of the products, or of the rows where
            there are no product ids.
        by_product: `rows`, `zeros`, `zero_share`, `mean_sales` and `sales_share`, best sellers first. None without
            product ids.
        by_market: The same columns, with the most zeros first.
        long_tail: `rows`, `row_share` and `sales_share` for each class of sales, from zero upwards.
        notes: What the pattern means for estimation.
    """

    rows: int
    zeros: int
    unit: str
    top_fifth: float
    by_product: pd.DataFrame | None
    by_market: pd.DataFrame
    long_tail: pd.DataFrame
    notes: tuple[str, ...]
    _advice: Advice | None = None

    @property
    def share(self) -> float:
        """The share of rows with zero sales."""
        return self.zeros / self.rows

    def __repr__(self) -> str:
        if self._advice is None:
            return self._description()
        advice = [wrapped(self._advice.text, "What to do: "), self._advice.call]
        return printable("\n\n".join(filter(None, [self._description(), *advice])))

    def _description(self) -> str:
        lines = [f"Zero sales: {self.zeros:,} of {self.rows:,} rows ({self.share:.1%})"]
        if self.by_product is not None:
            lines.append(_zeros_by("product", self.by_product))
        lines.append(_zeros_by("market", self.by_market))
        if np.isfinite(self.top_fifth):
            sellers = "rows" if self.by_product is None else "products"
            lines.append(f"Long tail: the top fifth of the {sellers} make {self.top_fifth:.1%} of the sales")
        percent = "{:.1%}".format
        tail = self.long_tail.reset_index().set_axis([self.unit.capitalize(), "Rows", "Of rows", "Of sales"], axis=1)
        table = tail.to_string(index=False, formatters=[str, "{:,}".format, percent, percent], na_rep="-", col_space=10)
        notes = [wrapped(note, "Note: ") for note in self.notes]
        return printable("\n\n".join(filter(None, ["\n".join(lines), table, "\n".join(notes)])))

    def plot(self, ax: Any = None) -> Any:
        """Draw the rows and the sales in each class of `long_tail`, and return the figure."""
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure

        require_type("ax", ax, Axes | None, "matplotlib's axes")
        if ax is None:
            ax = Figure(figsize=(7.5, 3.5), layout="constrained").subplots()
        tail, at = self.long_tail, np.arange(len(self.long_tail))
        ax.bar(at - 0.2, 100 * tail.row_share, 0.4, label="of the rows")
        ax.bar(at + 0.2, 100 * tail.sales_share, 0.4, label="of the sales")
        ax.set_xticks(at, [escape_plot(label) for label in tail.index], fontsize="small")
        ax.set(xlabel=f"{self.unit.capitalize()} of a product in a market", ylabel="Percent")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False)
        return ax.figure


def diagnose_zeros(data: Data | Model) -> ZeroDiagnosis:
    """Count the zero sales, overall, by product and by market. Use it before choosing an estimator.

    Args:
        data: The data, or a model of them.

    Returns:
        A diagnosis that prints as text, and ends with the estimators to use. It has `share`, the tables `by_product`,
            `by_market` and `long_tail`, `notes` on what the zeros mean for estimation, and `plot()`.
    """
    data = data.data if isinstance(data, Model) else data
    if not isinstance(data, Data):
        raise InputError(f"diagnose_zeros takes Data, not a {type(data).__name__}. Write diagnose_zeros(Data(table)).")
    sales, in_units = data.sales.amounts, data.names.quantity is not None or data.sales.sizes is not None
    by_product = None
    if data.names.product is not None:
        by_product = _tally(sales, *groups(data.products, [data.names.product]))
        by_product = by_product.sort_values("sales_share", ascending=False, kind="stable")
    by_market = _tally(sales, data.market_of, data.markets).sort_values("zero_share", ascending=False, kind="stable")
    parts = np.sort(_fractions(sales))[::-1] if by_product is None else by_product.sales_share.to_numpy()
    return ZeroDiagnosis(
        rows=len(data),
        zeros=int(np.sum(sales == 0)),
        unit="units sold" if in_units else "market share",
        top_fifth=float(np.interp(len(parts) / 5, np.arange(len(parts) + 1), np.append(0, np.cumsum(parts)))),
        by_product=by_product,
        by_market=by_market,
        long_tail=_long_tail(sales, in_units),
        notes=tuple(_notes(data, in_units, by_product, by_market)),
        _advice=advise(data),
    )


def _fractions(sales: Array) -> Array:
    return sales / sales.sum() if sales.any() else np.full(len(sales), np.nan)


def _tally(sales: Array, group_of: Array, labels: pd.Index) -> pd.DataFrame:
    rows, totals = np.bincount(group_of), np.bincount(group_of, sales)
    zeros = np.bincount(group_of[sales == 0], minlength=len(rows))
    columns = {"rows": rows, "zeros": zeros, "zero_share": zeros / rows, "mean_sales": totals / rows}
    return pd.DataFrame(columns | {"sales_share": _fractions(totals)}, labels)


def _long_tail(sales: Array, in_units: bool) -> pd.DataFrame:
    """Group the rows by their sales: whole numbers by `COUNT_EDGES`, and anything else by powers of ten."""
    if in_units and np.all((np.abs(sales - np.round(sales)) <= 0.02) & ((sales == 0) | (sales > 0.5))):
        class_of, labels = np.searchsorted(COUNT_EDGES, np.round(sales)), list(COUNT_LABELS)
    else:
        top = int(np.ceil(np.log10(sales.max()))) if sales.any() else 0
        edges = 10.0 ** np.arange(top - 5, top + 1)
        class_of, labels = np.searchsorted([0, *edges[:-1]], sales), ["0", *(f"up to {edge:g}" for edge in edges)]
    table = _classes(sales, class_of, labels)
    # Keep the class of zeros, and all from the first to the last other class that has rows.
    occupied = 1 + np.flatnonzero(table.rows.to_numpy()[1:])
    kept = range(occupied[0], occupied[-1] + 1) if len(occupied) else ()
    return table.iloc[[0, *kept]]


def _classes(sales: Array, class_of: Array, labels: list[str]) -> pd.DataFrame:
    rows, totals = np.bincount(class_of, minlength=len(labels)), np.bincount(class_of, sales, len(labels))
    columns = {"rows": rows, "row_share": rows / len(sales), "sales_share": _fractions(totals)}
    return pd.DataFrame(columns, pd.Index(labels, name="sales"))


def _zeros_by(kind: str, table: pd.DataFrame) -> str:
    shares = table.zero_share
    return (
        f"By {kind}: {np.sum(shares == 0):,} of {len(table):,} have no zero; the median has {shares.median():.1%} "
        f"zeros, and the most is {shares.max():.1%}"
    )


def _notes(data: Data, in_units: bool, by_product: pd.DataFrame | None, by_market: pd.DataFrame) -> list[str]:
    sales, notes = data.sales.amounts, []
    if not (sales == 0).any():
        if in_units and (slow := np.mean(sales < 1.5)) > 0.05:
            notes.append(
                f"There are no zeros, yet {slow:.0%} of the rows sold a single unit or less. If rows without a sale "
                "were left out of the table, put back those of products that were on offer."
            )
        return notes
    notes.append("Dropping zeros selects on the demand shock, which usually biases elasticities towards zero.")
    if data.sales.sizes is None:
        notes.append("No market size was given, and the estimators for zeros need it: Data(..., size=...).")
    if by_product is not None:
        if (never := by_product.zero_share == 1).any():
            notes.append(f"These products never sold, so check that they were on offer: {listing(never.index[never])}.")
        if in_units and not ((by_product.zeros == 0) & (by_product.mean_sales >= 10)).any():
            notes.append(
                "No product sells in every market with an average of ten units or more. Bounds draws its precision "
                "from reliable sellers, so unless the instruments mark some, expect wide intervals or ranges."
            )
    if (unsold := by_market.zero_share == 1).any() and data.product_counts.max() > 1:
        notes.append(f"These markets sold nothing, so check that they were open: {listing(unsold.index[unsold])}.")
    return notes
