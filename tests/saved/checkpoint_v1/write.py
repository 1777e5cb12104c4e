"""The experiment that wrote run.jsonl. Never write that file again: it stands for the checkpoints that users have."""

import mpecdemand as md
from mpecdemand.designs import Scanner
from mpecdemand.simulation import share_of_zeros


def run(checkpoint, replications, **changes):
    arguments = {
        "design": Scanner(markets=40, products=5),
        "estimators": {"dropped": md.MPEC(zeros="drop"), "bounds": md.Bounds(bootstrap=0)},
        "sample_measures": {"zeros": share_of_zeros},
        "solver": md.Ipopt(),
    }
    return md.monte_carlo(**arguments | changes, replications=replications, checkpoint=checkpoint, jobs=1)
