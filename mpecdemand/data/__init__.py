"""From the user's tables to checked arrays."""

from mpecdemand.data.data import Data

__all__ = ["Data"]
