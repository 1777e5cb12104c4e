"""From the user's tables to checked arrays."""

from mpecdemand.data.data import Data
from mpecdemand.data.files.file import File

__all__ = ["Data", "File"]
