"""Run the benchmarks: `python benchmarks/run.py [WORD ...]` runs those whose file or name has one of the words."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

from harness import Case, agree, measure_ours, measure_peer, share_outside_ipopt

VERDICTS = {True: "same answer", False: "DIFFERENT ANSWER", None: "another estimator"}


def report(case: Case, with_peers: bool, with_growth: bool) -> None:
    ours = measure_ours(case, case.inputs)
    print(f"\n{case.name}")
    print(
        f"  mpecdemand: {ours.seconds:.3g} s (first run {ours.first_seconds:.3g} s), "
        f"{share_outside_ipopt(case):.0%} outside IPOPT, peak {ours.peak_megabytes:,.0f} MB",
        flush=True,
    )
    for name in case.peers if with_peers else []:
        peer = measure_peer(case.inputs, case.peers[name])
        print(
            f"  {name}: {peer.seconds:.3g} s, {peer.seconds / ours.seconds:.3g}x ours, peak "
            f"{peer.peak_megabytes:,.0f} MB ({VERDICTS[agree(case, ours, peer)]})",
            flush=True,
        )
    if with_growth and case.larger is not None:
        large = measure_ours(case, case.larger)
        print(
            f"  {case.growth} times the size: {large.seconds:.3g} s ({large.seconds / ours.seconds:.3g}x), peak "
            f"{large.peak_megabytes:,.0f} MB; the fit adds {large.added_megabytes:,.0f} MB against "
            f"{ours.added_megabytes:,.0f} MB",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--no-peers", action="store_true", help="time mpecdemand alone")
    parser.add_argument("--no-growth", action="store_true", help="skip the larger sizes")
    options = parser.parse_args()
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for file in sorted(Path(__file__).parent.glob("bench_*.py")):
        for case in import_module(file.stem).CASES:
            if not options.words or any(word.lower() in f"{file.stem} {case.name}".lower() for word in options.words):
                report(case, not options.no_peers, not options.no_growth)


if __name__ == "__main__":
    main()
