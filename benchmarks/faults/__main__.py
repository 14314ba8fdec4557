"""Compares the output under faults with an undisturbed run's, and times the silences. Needs Java and Maven.

python -m benchmarks.faults --faults 208 --seed 1 [--guarantee at_least_once]

SIGTERM ends the run after the fault in hand, with its comparison.
"""

import argparse
import random
import signal
import sys
import tempfile
from pathlib import Path

from benchmarks.faults.run import run
from benchmarks.faults.trial import FAULTS, ROUND
from tests.apache_kafka import NEWEST


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=13 * len(ROUND))
    parser.add_argument("--only", nargs="+", choices=FAULTS, default=ROUND, metavar="KIND")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--guarantee", choices=("exactly_once", "at_least_once"), default="exactly_once")
    parser.add_argument("--kafka", default=NEWEST, metavar="VERSION")
    parser.add_argument("--keep", type=Path, help="an empty folder in which to leave the daemons' logs")
    options = parser.parse_args()
    faults = [options.only[at % len(options.only)] for at in range(options.faults)]
    random.Random(options.seed).shuffle(faults)
    signal.signal(signal.SIGTERM, lambda *_: faults.clear())
    with tempfile.TemporaryDirectory() as scratch:
        result = run(options.keep or Path(scratch), faults, options.seed, options.guarantee, options.kafka)

    print("| Fault | Count | Longest silence, s | Of that, after Kafka had recovered | Restores |")
    print("|---|---|---|---|---|")
    for kind in FAULTS:
        if strikes := [strike for strike in result.strikes if strike.kind == kind]:
            longest, after = max(it.silence for it in strikes), max(it.own_silence for it in strikes)
            restores = sum(strike.restores for strike in strikes)
            print(f"| `{kind}` | {len(strikes)} | {longest:.1f} | {after:.1f} | {restores} |")
    print(f"{result.updates} updates expected, {result.repeated} repeated, {len(result.differences)} wrong")
    print(*result.differences, sep="\n")
    sys.exit(bool(result.differences))


main()
