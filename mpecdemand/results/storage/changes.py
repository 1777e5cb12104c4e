"""How the classes have changed since files were first written. What users saved opens in every later release.

A class that moves to another module, or a new field with a default, needs only its line in `table`. Record anything
else here: the files in tests/saved fail to open until you do.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpecdemand.algebra.evidence import Evidence

# Raise this only when the way that values are written changes, and keep reading the old way.
VERSION = 1

# A class's name in older files, and its name now.
RENAMED: dict[str, str] = {}


def _with_a_solve(state: dict[str, Any]) -> None:
    """A result with no solves counts as not converged, so one saved without any gets a record of its search."""
    if not state["solves"]:
        name = "Linear programs, saved with no confirmation by a solver"
        state["solves"] = (replace(Evidence.of_accelerator(name, 0.0), status="not recorded", is_accelerator=False),)


# By a class's present name, a function that edits its saved fields in place: it renames, converts, adds or removes
# them. It also serves the subclasses, and sees files of every age, so it goes by which fields are there.
UPGRADES: dict[str, Callable[[dict[str, Any]], object]] = {
    # The clusters are read again from the table.
    "Model": lambda state: state.pop("cluster_of", None),
    "MarketSizeResult": _with_a_solve,
}


class NewerFileError(Exception):
    """The file uses something that this release does not know. The argument says what."""
