"""quix_average.py BOOTSTRAP INPUT OUTPUT: an exponential moving average per key, exactly-once, with state."""

import sys
from typing import Any

from quixstreams import Application, State


def average(reading: dict[str, Any], state: State) -> dict[str, Any]:
    mean = state.get("mean", reading["voltage"])
    mean += 0.05 * (reading["voltage"] - mean)
    state.set("mean", mean)
    return {"asset": reading["asset"], "time": reading["time"], "mean": mean}


def main(bootstrap: str, source: str, sink: str) -> None:
    app = Application(
        broker_address=bootstrap,
        consumer_group=sink,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        loglevel="WARNING",
        producer_extra_config={"linger.ms": 50},
    )
    app.dataframe(app.topic(source)).apply(average, stateful=True).to_topic(app.topic(sink))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
