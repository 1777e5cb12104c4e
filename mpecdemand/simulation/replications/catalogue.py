"""Every study that the package can replicate."""

from mpecdemand.errors import InputError, suggestion
from mpecdemand.simulation.replications import (
    bugni_horowitz_zhang,
    count_gmm,
    gandhi_lu_shi_2013,
    gandhi_lu_shi_2023,
    grieco,
    lieber_wiemann,
)
from mpecdemand.simulation.replications.study import Study

PAPERS = (lieber_wiemann, gandhi_lu_shi_2023, gandhi_lu_shi_2013, bugni_horowitz_zhang, grieco, count_gmm)


def studies() -> dict[str, Study]:
    """Return the studies by name."""
    return {study.name: study for paper in PAPERS for study in paper.STUDIES}


def find_study(name: str) -> Study:
    """Return the study with this name, such as "gandhi-lu-shi-2023-table-3"."""
    known = studies()
    if name not in known:
        raise InputError(f"There is no study '{name}'. {suggestion(name, known)}")
    return known[name]
