"""The share equations with each draw's log inclusive value as a variable.

A draw with the utilities u_j = delta_j + mu_j chooses good j with probability exp(u_j - v), where its log inclusive
value v solves

    exp(-v) + sum_j exp(u_j - v) = 1.

Given v, a share depends on no other product's delta. So a market with J products and R draws has about 2 J R
derivatives in place of J^2. With nests, each nest g has a value v_g too, and

    sum_{j in g} exp((u_j - v_g) / (1 - rho)) = 1,        exp(-v) + sum_g exp(v_g - v) = 1.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.algebra.atom import Linear
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array, largest_by_group, ranks_within

# With fewer entries than this in the markets' J x J blocks, either form is solved in a moment.
FEWEST_DENSE_ENTRIES = 20_000
# The measured numbers of products for each draw from which this form is the faster, without nests and with them.
PRODUCTS_FOR_ONE_DRAW, PRODUCTS_FOR_EACH_DRAW = (10, 20), (18, 50)
# The compiler keeps several indices for each product of two derivatives.
MOST_TERMS = 30_000_000
MEANINGS = {
    "inclusive": "the log inclusive value of each draw in each market: the log of the sum of exp(utility) over goods",
    "nest_inclusive": "the log inclusive value of each nest, for each draw",
    "log_s": "the log of the model's share of each row",
    "log_s0": "the log of the model's outside share in each market",
    "Row": "gives each pair of a row and a draw the value of its row",
    "Draw": "gives each good or nest, for each draw, the value of that draw in its market",
    "Draw'": "sums over the goods or nests that a draw can choose",
    "Pair": "gives each pair of a row and a draw the value of its draw",
    "log_denominator": "the log of the denominator of the choice probability, for each pair of a row and a draw",
    "Nest": "gives each pair of a row and a draw the value of its nest for that draw",
    "Nest'": "sums over the goods of a nest, for each draw",
    "Central": "gives each row the value at its market's most central draw, which keeps the exponentials finite",
    "Mu": "turns theta into each draw's departure from each row's mean utility",
    "Nu": "turns theta into the logs of each draw's lognormal coefficients",
    "X_lognormal": "the characteristics with lognormal coefficients, times the signs of those",
    "W": "averages over each row's draws, with their weights",
    "W_0": "averages over each market's draws, with their weights",
    "left_out": "the part of each market that importance weights leave out, which buys nothing",
}


def log_shares(
    program: Program, model: Model, theta: ca.MX, delta: ca.MX, delta_start: Array, inclusive_values: bool | None
) -> tuple[ca.MX, ca.MX]:
    """Return the log share of each row and the log outside share of each market, named "log_s" and "log_s0".

    Args:
        program, model, theta, delta: As in `Program.log_shares`.
        delta_start: Where delta starts. The inclusive values start where their equations hold.
        inclusive_values: Whether to make those variables. None does so where it is faster.
    """
    if not (prefers_inclusive_values(model) if inclusive_values is None else inclusive_values):
        return program.log_shares(model, theta, delta)
    _require_room(model)
    program.describe(MEANINGS)
    pairs = _Pairs.of(model)
    mu, mu_start = _departures(program, model, pairs, theta)
    utility = delta if pairs.has_one_draw else program.times("Row", _copying(pairs.row), delta)
    utility, start = utility + mu, delta_start[pairs.row] + mu_start

    # The log probability of a choice is (delta + mu) / tau - denominator.
    if model.nest_of is None:
        tau = 1.0
        inclusive, denominator = _inclusive_values(program, model, pairs, utility, start, pairs.draw)
    else:
        rho, tau_start = theta[model.tastes.rho_slice], 1 - model.theta.start[model.tastes.rho_slice]
        tau, nest, draw_of_nest = 1 - rho, *pairs.nests(model)
        nest_start = tau_start * _log_sum_exp(start / tau_start, nest)
        of_nest = program.variables("nest_inclusive", len(nest_start), start=nest_start)
        own_nest = program.times("Nest", _copying(nest), of_nest)
        within = ca.exp((utility - own_nest) / tau)
        program.constrain("nest_inclusive_values", program.times("Nest'", _copying(nest).T, within), equals=1)
        inclusive, _ = _inclusive_values(program, model, pairs, of_nest, nest_start, draw_of_nest)
        denominator = program.define(
            "log_denominator", rho / tau * own_nest + program.times("Pair", _copying(pairs.draw), inclusive)
        )

    if pairs.has_one_draw:
        log_s, log_s0 = utility / tau - denominator, -inclusive
    else:
        log_s, log_s0 = _averaged(program, model, pairs, delta / tau, mu / tau, denominator), _outside(program, pairs)
    return program.define("log_s", log_s, model.data.row_labels), program.define("log_s0", log_s0, model.data.markets)


def prefers_inclusive_values(model: Model) -> bool:
    """Whether the draws are so few beside the products that this form is the faster one."""
    products, draws = model.data.product_counts, model.draws.counts
    dense = int(products @ products)
    needed = (PRODUCTS_FOR_ONE_DRAW if draws.max() == 1 else PRODUCTS_FOR_EACH_DRAW)[model.nest_of is not None]
    return dense >= max(FEWEST_DENSE_ENTRIES, needed * int(products @ draws)) and _has_room(model)


def inclusive_starts(model: Model, theta: Array, delta: Array) -> dict[str, Array]:
    """Return the values of this form's own blocks of variables at which their equations hold."""
    model, program = model.holding(dict(zip(model.theta.names, theta, strict=True))), Program("Inclusive values")
    log_shares(
        program, model, program.variables("theta", len(theta)), program.variables("delta", len(delta)), delta, True
    )
    return {name: block.start for name, block in program.variable_blocks.items() if name in MEANINGS}


@dataclass(frozen=True)
class _Pairs:
    """Every pair of a row and a draw of its market, row after row. Each market's draws are numbered separately.

    Attributes:
        row, draw: Those of each pair.
        market, weights, values: Those of each draw. `values` are as in `Draws`.
    """

    row: Array
    draw: Array
    market: Array
    weights: Array
    values: Array

    @classmethod
    def of(cls, model: Model) -> "_Pairs":
        draws, market_of = model.draws, model.data.market_of
        market = np.repeat(np.arange(len(draws.counts)), draws.counts)
        stored = draws.starts[market] + ranks_within(draws.counts)
        row = np.repeat(np.arange(len(market_of)), draws.counts[market_of])
        first = np.cumsum(draws.counts) - draws.counts
        draw = first[market_of[row]] + ranks_within(draws.counts[market_of])
        return cls(row, draw, market, draws.weights[stored], draws.values[stored])

    @property
    def has_one_draw(self) -> bool:
        """Whether one draw stands for everyone in each market, so that no average is needed."""
        return len(self.market) == self.market[-1] + 1 and bool(np.all(np.abs(self.weights - 1) <= 1e-13))

    def nests(self, model: Model) -> tuple[Array, Array]:
        """Number the nests of each draw. Return each pair's nest, and each nest's draw."""
        assert model.nest_of is not None
        count = model.nest_of.max() + 1
        codes, nest = np.unique(self.draw * count + model.nest_of[self.row], return_inverse=True)
        return nest, codes // count

    def central(self) -> Array:
        """Return each row's pair with the draw whose nodes and demographics are nearest to their means."""
        distance = np.sum((self.values - self.values.mean(axis=0)) ** 2, axis=1)
        return np.lexsort([distance[self.draw], self.row])[np.flatnonzero(np.diff(self.row, prepend=-1))]


def _departures(program: Program, model: Model, pairs: _Pairs, theta: ca.MX) -> tuple[ca.MX | float, Array]:
    """Return mu for each pair, and its value at the starting theta."""
    tastes, mu, start = model.tastes, 0.0, np.zeros(len(pairs.row))
    if not len(tastes):
        return mu, start
    x, variables = tastes.characteristics.values[pairs.row], pairs.values[:, tastes.variable_of]
    unit = np.eye(len(tastes), len(model.theta))
    if (is_normal := tastes.signs[tastes.characteristic_of] == 0).any():
        matrix = sparse.csr_array((x[:, tastes.characteristic_of] * variables[pairs.draw] * is_normal) @ unit)
        mu, start = program.times("Mu", matrix, theta), matrix @ model.theta.start
    for k in np.flatnonzero(tastes.signs):
        to_logs = sparse.csr_array((variables * (tastes.characteristic_of == k)) @ unit)
        signed = _copying(pairs.draw, tastes.signs[k] * x[:, k])
        mu = mu + program.times("X_lognormal", signed, ca.exp(program.times("Nu", to_logs, theta)))
        start = start + signed @ np.exp(np.minimum(to_logs @ model.theta.start, 200))
    return mu, start


def _inclusive_values(
    program: Program, model: Model, pairs: _Pairs, utility: ca.MX, start: Array, draw: Array
) -> tuple[ca.MX, ca.MX]:
    """Declare each draw's value, given the utilities of its goods or nests. Return it by draw, and by good or nest."""
    labels = model.data.markets if pairs.has_one_draw else len(pairs.market)
    inclusive = program.variables("inclusive", labels, start=np.logaddexp(0, _log_sum_exp(start, draw)))
    own = program.times("Draw", _copying(draw), inclusive)
    summing = Linear("Draw'", _copying(draw).T)
    # As with the share atom, a solver may never recover from a larger violation.
    summing.tolerable_violation = 0.1 * len(model.data)
    total = ca.exp(-inclusive) + program.apply(summing, [ca.exp(utility - own)], ["chosen"])[0]
    program.constrain("inclusive_values", total, equals=1, labels=labels)
    return inclusive, own


def _averaged(program: Program, model: Model, pairs: _Pairs, delta: ca.MX, mu: ca.MX, denominator: ca.MX) -> ca.MX:
    """Return the log of the mean of exp(delta + mu - denominator). Delta stays outside, or it could underflow."""
    if model.nest_of is not None:
        # A nest's value falls with the delta of its goods, and so would overflow.
        central = program.times("Central", _copying(pairs.central(), columns=len(pairs.row)), denominator)
        delta, denominator = delta - central, denominator - program.times("Row", _copying(pairs.row), central)
    return delta + ca.log(
        program.times("W", _copying(pairs.row, pairs.weights[pairs.draw]).T, ca.exp(mu - denominator))
    )


def _outside(program: Program, pairs: _Pairs) -> ca.MX:
    share = program.times("W_0", _copying(pairs.market, pairs.weights).T, ca.exp(-program["inclusive"]))
    left_out = np.round(1 - np.bincount(pairs.market, pairs.weights), 13)
    return ca.log(share + program.data("left_out", left_out) if left_out.any() else share)


def _copying(source: Array, factors: Array | None = None, columns: int | None = None) -> sparse.csr_array:
    """Return the matrix that takes x to `factors * x[source]`. Its transpose sums over the entries of each source."""
    size = len(source)
    entries = np.ones(size) if factors is None else factors
    return sparse.csr_array((entries, (np.arange(size), source)), shape=(size, columns or source.max() + 1))


def _log_sum_exp(values: Array, group: Array) -> Array:
    peak = largest_by_group(values, group)
    return peak + np.log(np.bincount(group, np.exp(values - peak[group])))


def _terms(model: Model) -> int:
    """Return roughly how many products of two derivatives make up the Hessian."""
    draws, parameters = model.draws.counts.astype(float), len(model.theta)
    per_row = (draws + parameters) ** 2 + 2 * draws * (2 + parameters) ** 2
    return int(model.data.product_counts @ per_row * (1 if model.nest_of is None else 4))


def _has_room(model: Model) -> bool:
    return int(model.draws.counts.max()) == 1 or _terms(model) <= MOST_TERMS


def _require_room(model: Model) -> None:
    if not _has_room(model):
        raise InputError(
            f"With up to {model.draws.counts.max():,} draws in a market, inclusive values as variables need about "
            f"{_terms(model):,} terms in the Hessian, above the limit of {MOST_TERMS:,} that fits in memory. Use fewer "
            "draws, or inclusive_values=False, which gives the same estimates."
        )
