"""Which column of the agents goes with which random term."""

import re
from collections.abc import Mapping
from typing import Any

from mpecdemand.data.people import Agents
from mpecdemand.data.terms import INTERCEPT
from mpecdemand.demand.tastes import Tastes
from mpecdemand.errors import InputError, listing, suggestion


def pair_nodes(tastes: Tastes, agents: Agents | None, chosen: Any) -> dict[str, str]:
    """Map each random term to its column of nodes, in the terms' order. Empty if the agents have none."""
    terms = tastes.characteristics.names[: tastes.dimensions]
    if chosen is not None:
        return _as_chosen(terms, agents, chosen)
    if not (present := numbered_columns(agents)):
        return {}
    paired = {term: f"nodes{k}" for k, term in enumerate(terms)}
    if missing := [name for name in paired.values() if name not in present]:
        raise InputError(
            f"The {len(terms)} random coefficients need the agents' columns {listing(paired.values())}, and these are "
            f"missing: {listing(missing)}. Add them, name each term's column as in Model(nodes={{{terms[-1]!r}: "
            f"{present[-1]!r}}}), or remove all node columns to use `integration`."
        )
    return paired


def spare_node_notes(paired: Mapping[str, str], agents: Agents | None) -> list[str]:
    """State the default pairing if some columns are unused, since the user may have meant another."""
    spare = [name for name in numbered_columns(agents) if name not in paired.values()]
    if not (paired and spare):
        return []
    pairs = listing((f"{column} with {term}" for term, column in paired.items()), 12)
    return [
        f"The agents have more node columns than there are random terms. This fit pairs {pairs}, and leaves "
        f"{listing(spare, 12)} unused. PyBLP may pair them differently, since it counts terms whose sigma is zero, "
        f"and the estimates depend on the pairing. To choose, pass Model(nodes={{{list(paired)[-1]!r}: "
        f"{spare[0]!r}, ...}})."
    ]


def numbered_columns(agents: Agents | None) -> list[str]:
    """Return the agents' columns `nodes0`, `nodes1` and so on."""
    return [] if agents is None else [name for name in agents.table.columns if re.fullmatch(r"nodes\d+", str(name))]


def _as_chosen(terms: tuple[str, ...], agents: Agents | None, chosen: Any) -> dict[str, str]:
    if not isinstance(chosen, Mapping) or not all(isinstance(name, str) for name in (*chosen, *chosen.values())):
        raise InputError(f"`nodes` must map random terms to columns, as in {{'prices': 'nodes1'}}, not {chosen!r}.")
    if agents is None:
        raise InputError("`nodes` names columns of the agents, and there are none. Pass Data(..., agents=...).")
    chosen = {INTERCEPT if term == "1" else term: column for term, column in chosen.items()}
    for term in chosen:
        if term not in terms:
            raise InputError(f"`nodes` names '{term}', which is not in `random`. {suggestion(term, terms)}")
    if missing := [term for term in terms if term not in chosen]:
        raise InputError(f"`nodes` gives no column for {listing(missing)}. Name one for every random term.")
    columns = list(chosen.values())
    if shared := [column for column in dict.fromkeys(columns) if columns.count(column) > 1]:
        raise InputError(
            f"`nodes` gives '{shared[0]}' to several terms, whose tastes would then be perfectly correlated. Give "
            "each its own column, and see `correlated`."
        )
    return {term: chosen[term] for term in terms}
