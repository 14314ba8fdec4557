"""The crack model with 1,000 particles, an update and RUL quantiles: ours, plain NumPy and ProgPy."""

import subprocess
import time

import numpy as np
import orjson

from benchmarks.papers.tables import table
from benchmarks.speed.environments import peer_command
from benchmarks.speed.peers.numpy_crack import roll_out
from benchmarks.speed.report import measure, rough, section
from streamrul.arrays import Array, allocate
from streamrul.conditioning.scaling import context_of, unfitted_scaling
from streamrul.config.load import parse_fleet
from streamrul.distributions import LEVELS
from streamrul.history import Life, stack
from streamrul.members.particles.crack import DISTANCE, LOG_WEIGHT, PARAMETER, CrackParticles
from streamrul.members.particles.crack_growth import Growth
from streamrul.randomness import mix
from streamrul.ticks import Ticks
from streamrul.training.history import segment
from streamrul_simulators import simulate

_FLEET = parse_fleet("cracks", {"preset": "crack", "recipe": "paper"})
_GROWTH = Growth(drift=0.045, diffusion=0.116**2, start=6.5, start_variance=0.1**2)  # the peers' too
_THRESHOLD = 7.0
_ASSETS, _PATHS, _TRIES = 1000, 200_000, 3
_CHECKED = np.linspace(0.05, 0.75, 8)  # shares of the life
_PUBLISHED = slice(1, -1)


def typical_life() -> Life:
    """A roll-out's cost grows with the life ahead, so the life is one of median length."""
    lives = segment(_FLEET, [simulate("crack", 101, 2).readings(_FLEET)]).lives
    return sorted(lives, key=lambda life: life.duration)[len(lives) // 2]


def our_cost(member: CrackParticles, life: Life, assets: int) -> float:
    """CPU-seconds per update, where each call brings one reading of every asset."""
    ticks = stack([life] * assets)
    ticks = ticks._replace(key=np.array([mix(0, at) for at in range(len(ticks.key))], np.uint64))
    batches: list[Ticks] = [ticks.take(slice(step, None, len(life.ticks.age))) for step in life.ticks.step]
    state, quantiles, costs = allocate(member.layout(), assets), np.empty((assets, len(LEVELS))), []
    for _ in range(_TRIES):
        before = time.process_time()
        for batch in batches:
            member.step(state, batch, quantiles)
        costs.append((time.process_time() - before) / len(ticks.age))
    return min(costs)


def peer_run(environment: str, script: str, life: Life) -> dict[str, float]:
    given = orjson.dumps(life.ticks.values[:, 0].tolist())
    done = subprocess.run(peer_command(environment, script), input=given, stdout=subprocess.PIPE, check=True)
    return dict(orjson.loads(done.stdout))


def largest_gap(member: CrackParticles, life: Life) -> float:
    """Between the published quantiles and a large roll-out of the same particles, as a share."""
    random, gaps = np.random.default_rng(0), []
    for share in _CHECKED:
        state, ticks = allocate(member.layout(), 1), life.ticks.take(slice(int(share * life.duration)))
        quantiles = np.empty((len(ticks.age), len(LEVELS)))
        member.step(state, ticks._replace(row=np.zeros_like(ticks.row)), quantiles)
        cloud: Array = state["cloud"][0]
        weights = np.exp(cloud[LOG_WEIGHT].astype(np.float64))
        paths = cloud[:, random.choice(len(weights), _PATHS, p=weights / weights.sum())]
        # Failures at step n are spread over n ± ½: whole steps cannot agree within 3% below 17 of them.
        steps = roll_out(_THRESHOLD - paths[DISTANCE], paths[PARAMETER], random) + random.uniform(
            -0.5, 0.5, _PATHS
        )
        gaps.append(np.abs(quantiles[-1] / np.quantile(steps, LEVELS) - 1)[_PUBLISHED].max())
    return float(max(gaps))


def run() -> str:
    context = context_of(_FLEET, unfitted_scaling(_FLEET))
    member = CrackParticles(context, CrackParticles.Settings(particles=1000), {"growth": np.array(_GROWTH)})
    life = typical_life()
    quantiles = np.empty((len(life.ticks.age), len(LEVELS)))
    member.step(allocate(member.layout(), 1), stack([life]), quantiles)
    middle = quantiles[len(quantiles) // 2, len(LEVELS) // 2]
    ours, alone = our_cost(member, life, _ASSETS), our_cost(member, life, 1)
    plain, progpy = peer_run("plain", "numpy_crack.py", life), peer_run("progpy", "progpy_crack.py", life)
    rows = [
        [name, rough(1e6 * cost), f"{median:.0f}"]
        for name, cost, median in (
            ("ProgPy", progpy["seconds"], progpy["median"]),
            ("Plain NumPy with roll-outs", plain["seconds"], plain["median"]),
            (f"streamrul, {_ASSETS:,} assets a call", ours, middle),
            ("streamrul, one asset a call", alone, middle),
        )
    ]
    return section(
        "The crack filter",
        table(["1,000 particles", "µs per update with quantiles", "Median RUL at mid-life"], rows),
        measures=[
            measure("Against plain NumPy", plain["seconds"] / ours),
            measure("Against ProgPy", progpy["seconds"] / ours),
            measure(
                f"Largest gap from {_PATHS:,} roll-outs, p05 to p95", 100 * largest_gap(member, life), "%"
            ),
        ],
    )
