"""Every study that the package can replicate."""

from importlib import import_module
from importlib.util import find_spec

from mpecdemand.errors import InputError, suggestion
from mpecdemand.replications.study import Study

PAPERS = ("lieber_wiemann", "gandhi_lu_shi_2023", "gandhi_lu_shi_2013", "bugni_horowitz_zhang", "grieco")


def studies() -> dict[str, Study]:
    """Return the studies by name."""
    modules = [import_module(f"{__package__}.{paper}") for paper in PAPERS if find_spec(f"{__package__}.{paper}")]
    return {study.name: study for module in modules for study in module.STUDIES}


def find_study(name: str) -> Study:
    """Return the study with this name, such as "gandhi-lu-shi-2023-table-3"."""
    known = studies()
    if name not in known:
        raise InputError(f"There is no study '{name}'. {suggestion(name, known)}")
    return known[name]
