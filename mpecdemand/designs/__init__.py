"""Simulated markets, from the papers and of the package's own."""

from mpecdemand.designs.base import Design, Sample
from mpecdemand.designs.bugni_horowitz_zhang import BugniHorowitzZhang
from mpecdemand.designs.gandhi_lu_shi_2013 import BinaryLogit, LongTail
from mpecdemand.designs.gandhi_lu_shi_2023 import ExtremeZeros, ManyZeros, Scanner
from mpecdemand.designs.grieco import Grieco
from mpecdemand.designs.lieber_wiemann import LieberWiemann
from mpecdemand.designs.one_taste import OneTaste
from mpecdemand.designs.valuations import CommonValuations

__all__ = [
    "BinaryLogit",
    "BugniHorowitzZhang",
    "CommonValuations",
    "Design",
    "ExtremeZeros",
    "Grieco",
    "LieberWiemann",
    "LongTail",
    "ManyZeros",
    "OneTaste",
    "Sample",
    "Scanner",
]
