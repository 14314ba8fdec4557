"""python make_data.py PADS SEED: made-up inspections of brake pads, every ten days, as CSV."""

import sys

import numpy as np


def main(pads: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    print("asset,time,thickness,load,event")
    for pad in range(pads):
        load = random.uniform(0.7, 1.3)
        daily_wear = load * random.lognormal(np.log(0.04), 0.2)
        life = (12.0 - 3.0) / daily_wear
        for day in np.arange(0.0, life, 10.0):
            print(f"pad-{pad},{day:g},{random.normal(12.0 - daily_wear * day, 0.1):.2f},{load:.2f},")
        print(f"pad-{pad},{life:.2f},,,failure")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
