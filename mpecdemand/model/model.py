"""The demand model: what enters utility, which instruments identify it, and which parameters are free."""

import copy
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.columns import groups
from mpecdemand.data.rank import require_full_rank
from mpecdemand.data.terms import INTERCEPT, ONE, Terms, build_terms, lookup, parse
from mpecdemand.demand.draws import build_draws
from mpecdemand.demand.integration import Integration
from mpecdemand.demand.parameters import Parameters, named_bounds, named_values
from mpecdemand.demand.system import DemandSystem
from mpecdemand.demand.tastes import Tastes, build_tastes
from mpecdemand.errors import InputError, suggestion
from mpecdemand.model.clusters import Clusters
from mpecdemand.model.effects import FixedEffects
from mpecdemand.model.nodes import pair_nodes
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.tall import orthonormal
from mpecdemand.runtime.wrapping import printable

RHO = Parameters(("rho",), np.array([0.5]), np.array([0.0]), np.array([0.99]), np.array([1.0]))


class Model:
    """A logit, nested logit or random coefficients model of demand. Declare one, and pass it to `fit`.

    Utility is delta + mu + epsilon, where delta = X beta + fixed effects + xi, and theta governs mu and the nests.
    Formulas are formulaic's. Only `linear` and `random` get an implicit intercept.

    Args:
        data: The products, and any agents and consumers.
        linear: The terms of X. Absorbed effects take the place of the intercept.
        endogenous: The terms, or columns, that are correlated with xi. By default, whatever uses the price.
        instruments: The excluded instruments. By default, every `demand_instruments*` column.
        absorb: Fixed effects, such as "product_ids + store:week".
        random: The characteristics with normal random coefficients.
        interactions: Products of characteristics and demographics, such as "income + prices:income".
        nests: The column that assigns products to nests.
        integration: The rule for the random coefficients, if the agents have no columns of nodes.
        correlated: True, or the `random` terms whose coefficients are correlated.
        lognormal: The `random` terms whose coefficients are exp(mu + ...), negative for the price.
        nodes: The agents' column of nodes for each `random` term. By default `nodes0`, `nodes1`, ... in their order.
        clusters: The column within whose values xi may be correlated, or a list of two for two-way clusters.
        lags: For Driscoll-Kraay standard errors, where `clusters` is the column of periods: the number of periods over
            which xi may be correlated, or "auto" for 4 (T / 100)^(2/9).
        fixed: Parameters held at a value, by name.
        bounds: (lower, upper) by name, with None for no bound. `rho` lies in [0, 0.99] unless given here.
    """

    def __init__(
        self,
        data: Data,
        *,
        linear: str,
        endogenous: str | None = None,
        instruments: str | None = None,
        absorb: str | None = None,
        random: str | None = None,
        interactions: str | None = None,
        nests: str | None = None,
        integration: Integration | None = None,
        correlated: bool | str = False,
        lognormal: str | None = None,
        nodes: Mapping[str, str] | None = None,
        clusters: str | Sequence[str] | None = None,
        lags: int | str | None = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        self.arguments: dict[str, Any] = {k: v for k, v in locals().items() if k not in ("self", "data")}
        if not isinstance(data, Data):
            raise InputError(f"A Model takes Data, not a {type(data).__name__}. Write Model(Data(table), ...).")
        if not isinstance(integration, Integration | None):
            raise InputError(f"`integration` must be Quadrature, Sobol, Halton or MonteCarlo, not {integration!r}.")
        data = self.data = self.input_data = data.spelt_as(_texts(self.arguments))
        self.input_rows = np.arange(len(data))
        self.integration = integration
        self.effects = FixedEffects.build(absorb, data.products)
        terms = [term for term in parse(linear, "linear", intercept=True) if not (self.effects and term == ONE)]
        self.linear = build_terms(terms, data.products, contrasts=bool(self.effects))
        self.tastes = build_tastes(data, random, interactions, correlated, lognormal)
        self.endogenous_columns, self.endogenous = _endogenous(data, self.linear, self.tastes, endogenous)
        self.instruments = self._all_instruments(instruments)
        self.nest_of = None if nests is None else groups(data.products, [nests])[0]
        dimensions, demographics = self.tastes.dimensions, self.tastes.demographics.values
        self.draws = build_draws(
            len(data.markets), dimensions, integration, data.agents, demographics, self.node_columns.values()
        )
        self._prepare()
        self._declare_parameters(fixed, bounds)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.arguments.items() if value not in (None, False))
        return printable(f"Model({self.data}, {', '.join(given)})")

    @property
    def parameters(self) -> Parameters:
        """Beta followed by theta: the order of every table of estimates."""
        return self.beta + self.theta

    @property
    def endogenous_terms(self) -> list[str]:
        """The regressors, and the characteristics with varying coefficients, that are not their own instruments."""
        varying = self.tastes.characteristics
        names = [name for name, endogenous in zip(self.linear.names, self.endogenous, strict=True) if endogenous]
        names += [
            name for name, used in zip(varying.names, varying.sources, strict=True) if used & self.endogenous_columns
        ]
        return list(dict.fromkeys(names))

    @property
    def node_columns(self) -> dict[str, str]:
        """The agents' column of nodes for each random term. Empty where an integration rule gives the nodes."""
        return pair_nodes(self.tastes, self.data.agents, self.arguments["nodes"])

    @property
    def cluster_of(self) -> Array | None:
        """Each row's cluster, for the methods that need independent groups of rows."""
        self.clusters.require_independent("This method")
        if len(self.clusters) == 2:
            raise InputError(
                "This method needs independent groups of rows, which two-way clusters do not give. Cluster by one of "
                f"{' and '.join(map(repr, self.clusters.names))}, or use MPEC, MicroGMM or CLEER."
            )
        return self.clusters.codes[0] if self.clusters else None

    @cached_property
    def instrument_basis(self) -> Array:
        """Orthonormal columns that span the instruments after absorption, so that |Z'xi|^2 is the 2SLS objective."""
        return orthonormal(self._absorbed_instruments)

    def xi(self, delta: Array, beta: Array) -> Array:
        """Return each row's demand shock, delta - X beta, net of the fixed effects."""
        return self.effects.absorb(delta - self.linear.values @ beta)

    def fit_beta(self, delta: Array, basis: Array | None = None) -> Array:
        """Return beta from 2SLS of delta on X, clipped to its bounds. With `basis`, minimise |basis'xi|^2 instead."""
        basis = self.instrument_basis if basis is None else basis
        free, beta = self.beta.free, np.where(self.beta.free, 0, self.beta.start)
        design = basis.T @ self.linear.values
        scaled = np.linalg.lstsq(design[:, free] * self.beta.scale[free], basis.T @ delta - design @ beta)[0]
        beta[free] = scaled * self.beta.scale[free]
        return np.clip(beta, self.beta.lower, self.beta.upper)

    def starting_at(self, start: Mapping[str, float] | None) -> "Model":
        """Return this model with other starting values, by name."""
        values = named_values("start", start, self.parameters.names)
        return self._replace(beta=self.beta.starting_at(values), theta=self.theta.starting_at(values))

    def starting_at_theta(self, theta: Array) -> "Model":
        """Return this model with another start for the whole of theta."""
        return self.starting_at(dict(zip(self.theta.names, theta, strict=True)))

    def holding(self, values: Mapping[str, float]) -> "Model":
        """Return this model with the named parameters fixed at these values, whatever their bounds were."""
        bounds = named_bounds(values, None, self.parameters.names)
        return self._replace(beta=self.beta.bounded(bounds), theta=self.theta.bounded(bounds))

    def with_instrument(self, name: str, values: Array) -> "Model":
        """Return this model with one more excluded instrument, which need not be a column of the table."""
        added = Terms((name,), values[:, None], (name,), (frozenset(),), ())
        return self._replace(instruments=self.instruments.joined(added))

    def subset(self, keep: Array) -> "Model":
        """Return this model on the rows where `keep` is true, as if the others had not been offered."""
        return self._replace(
            data=self.data.subset(keep),
            input_rows=self.input_rows[keep],
            effects=self.effects.subset(keep),
            tastes=self.tastes.subset(keep),
            linear=self.linear.subset(keep),
            instruments=self.instruments.subset(keep),
            draws=self.draws.subset(self.data.market_totals(keep) > 0),
            nest_of=None if self.nest_of is None else self.nest_of[keep],
        )

    def _replace(self, **changes: Any) -> "Model":
        """Return a copy with these attributes replaced, and recompute what depends on them."""
        assert changes.keys() <= vars(self).keys()
        other = copy.copy(self)
        vars(other).update(changes)
        if changes.keys() & {"effects", "linear", "instruments"}:
            vars(other).pop("instrument_basis", None)
            other._prepare()
        elif changes.keys() & {"tastes", "draws", "nest_of"}:
            other.demand = DemandSystem(other.data.market_of, other.tastes, other.draws, other.nest_of)
        return other

    def _all_instruments(self, formula: str | None) -> Terms:
        """Return the exogenous regressors, then the excluded instruments."""
        table = self.data.products
        if formula is None:
            names = [name for name in table.columns if str(name).startswith("demand_instruments")]
            terms = [lookup(name) for name in sorted(names, key=lambda name: int("0" + re.sub(r"\D", "", name)))]
        else:
            terms = [term for term in parse(formula, "instruments") if not (self.effects and term == ONE)]
        excluded = build_terms(terms, table, contrasts=bool(self.effects) or INTERCEPT in self.linear.names)
        for name, sources in zip(excluded.names, excluded.sources, strict=True):
            if used := sources & self.endogenous_columns:
                raise InputError(
                    f"The instrument '{name}' uses the endogenous '{min(used)}'. Remove it, or pass endogenous='' "
                    "to treat every regressor as exogenous."
                )
        return self.linear.select(~self.endogenous).joined(excluded)

    def _prepare(self) -> None:
        """Absorb the fixed effects, check the ranks, and lay out the markets for computation."""
        linear, instruments = self.linear.values, self.instruments.values
        absorbed = self.effects.absorb(np.hstack([linear, instruments]))
        self.absorbed_linear, self._absorbed_instruments = np.hsplit(absorbed, [len(self.linear)])
        require_full_rank("regressors", self.linear.names, self.absorbed_linear, linear if self.effects else None)
        before = instruments if self.effects else None
        require_full_rank("instruments", self.instruments.names, self._absorbed_instruments, before)
        self.clusters = Clusters.build(self.arguments["clusters"], self.data.products, self.arguments["lags"])
        self.demand = DemandSystem(self.data.market_of, self.tastes, self.draws, self.nest_of)

    def _declare_parameters(self, fixed: Any, bounds: Any) -> None:
        scale = 1 / np.sqrt(np.mean(self.absorbed_linear**2, axis=0))
        beta = Parameters.unbounded(self.linear.names, np.zeros(len(scale)), scale)
        theta = self.tastes.parameters() if self.nest_of is None else self.tastes.parameters() + RHO
        if self.nest_of is not None and "rho" in beta.names:
            raise InputError("The regressor 'rho' has the name of the nesting parameter. Rename the column.")
        limits = named_bounds(fixed, bounds, (beta + theta).names)
        self.beta, self.theta = beta.bounded(limits), theta.bounded(limits)
        _check_rho(self.theta, self.tastes)
        held = {name for name, (low, high) in limits.items() if low == high}
        for name in np.array(self.tastes.characteristics.names)[self.tastes.signs != 0]:
            if name in beta.names and not {name, f"mu[{name}]"} & held:
                raise InputError(
                    f"'{name}' is lognormal, so mu[{name}] already sets its mean. Remove it from `linear`, or fix "
                    f"mu[{name}] for a lognormal that is shifted by a linear coefficient."
                )


def _check_rho(theta: Parameters, tastes: Tastes) -> None:
    """The shares are not defined at a rho of one. Only with Berry's closed-form inverse may rho exceed one."""
    lower, upper = theta.lower[tastes.rho_slice], theta.upper[tastes.rho_slice]
    if np.any((lower == 1) & (upper == 1)) or (len(tastes) and np.any(upper >= 1)):
        raise InputError("The nested logit needs rho below 1. Give it a value or an upper bound such as 0.99.")


def _texts(arguments: Mapping[str, Any]) -> list[Any]:
    """Return the arguments, and the entries of those that list columns."""
    nodes, clusters = arguments["nodes"], arguments["clusters"]
    node_columns = nodes.values() if isinstance(nodes, Mapping) else ()
    texts = [value for name, value in arguments.items() if name != "lags"]
    return [*texts, *node_columns, *(clusters if isinstance(clusters, list | tuple) else ())]


def _endogenous(data: Data, linear: Terms, tastes: Tastes, formula: str | None) -> tuple[frozenset[str], Array]:
    """Return the table's endogenous columns, and mark the endogenous regressors."""
    if formula is None:
        return frozenset([data.names.price] if data.names.price else []), linear.using(data.names.price)
    used = set().union(*linear.sources, *tastes.characteristics.sources)
    named = {term.factors[0].expr if term.degree == 1 else str(term) for term in parse(formula, "endogenous")}
    if unknown := named - used - set(linear.terms):
        name = min(unknown)
        raise InputError(f"`endogenous` names '{name}', which is not in the model. {suggestion(name, linear.terms)}")
    marks = [term in named or bool(sources & named) for term, sources in zip(linear.terms, linear.sources, strict=True)]
    return frozenset(named & used), np.array(marks, bool)
