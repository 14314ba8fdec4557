"""Baraldi et al.: a measurement model learned by bagged networks, against the analytic one."""

from collections.abc import Sequence

import numpy as np

from benchmarks.papers.tables import over_seeds, table, verdict
from streamrul.arrays import Array, allocate, section
from streamrul.conditioning.scaling import context_of
from streamrul.config.load import parse_fleet
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.engine.model import FleetModel
from streamrul.evaluation import metrics
from streamrul.history import stack
from streamrul.members.particles.crack import DISTANCE, LOG_WEIGHT, CrackParticles
from streamrul.members.particles.crack_growth import Growth
from streamrul.members.particles.measurement import draw_bags, learn_measurement, train_networks
from streamrul.records import Readings
from streamrul.training.fit import fit_fleet
from streamrul.training.history import segment
from streamrul_simulators import crack_pairs, simulate
from streamrul_simulators.crack import measure, true_depths

PAIRS, PAIR_SETS, RUNS, PAST_LIVES = 1000, 5, 100, 50  # five seeds make the paper's 25 sets of pairs
INTERVAL, NOW, LATER = 10, 80, 120
THRESHOLD, SENSOR_BIAS = 7.0, 0.25
CLOSE = 0.1  # "very close", as a share of the analytic filter's figure
FLEET = parse_fleet("cracks", {"preset": "crack", "recipe": "paper"})
TABLES_1_AND_2 = {
    "b², 200 networks": "0.0040 ± 0.0015",
    "b², one network": "0.0097 ± 0.0060",
    "b², 200 networks, no weight decay": "",
    "b², one network, no weight decay": "",
    "Coverage of the 68% interval": "0.6758 ± 0.0366",
    "Model variance": "0.0243 ± 0.0317",
    "Noise variance": "0.4886 ± 0.0276",
}
TABLE_4 = {
    "Coverage of the 68% interval": ("0.65", "0.70"),
    "Width of the interval": ("1.31", "1.32"),
    "MSE": ("0.342", "0.346"),
    "Score s, per run": ("10.30", "10.65"),
}


def judge_measurement(seed: int) -> list[float]:
    """The rows of TABLES_1_AND_2."""
    pairs, (depth, reading) = crack_pairs(PAIRS, 2 * seed), crack_pairs(PAIRS, 2 * seed + 1).T
    model, random = learn_measurement(pairs, seed), np.random.default_rng(seed)
    all_pairs, bags = [np.ones(PAIRS)], draw_bags(PAIRS, random)
    single = train_networks(pairs[:, 0], pairs[:, 1], all_pairs, model.state, random)[0]
    free = train_networks(pairs[:, 0], pairs[:, 1], all_pairs + bags, model.state, random, decay=1e-6)
    estimates = model.mean, single, free[1:].mean(axis=0), free[0]
    biases = [np.mean((np.interp(depth, model.state, one) - depth - SENSOR_BIAS) ** 2) for one in estimates]
    mean, doubt, noise = (np.interp(depth, model.state, column) for column in model[1:])
    return [*biases, np.mean((reading - mean) ** 2 <= doubt + noise), doubt.mean(), noise.mean()]


def judge_filter(model: FleetModel, depths: Array, readings: Array, seed: int) -> list[float]:
    """Table 4 and the score s. The member is stepped by hand, as updates do not carry its particles."""
    ages = np.arange(0, NOW + 1, INTERVAL)
    assets = np.repeat(np.arange(RUNS), len(ages)).astype(str).tolist()
    scaling = model.scaling(FLEET)
    lives = segment(FLEET, [Readings.of(assets, np.tile(ages, RUNS), readings.reshape(-1, 1))], scaling).lives
    learned = section("member/crack_particles", model.arrays)
    member = CrackParticles(context_of(FLEET, scaling), CrackParticles.Settings(), learned)
    ticks, state = stack(lives), allocate(member.layout(), RUNS)
    quantiles = np.empty((len(ticks.age), len(LEVELS)))
    member.step(state, ticks, quantiles)

    growth, random, bands = Growth(*learned["growth"]), np.random.default_rng(seed), []
    for cloud, clock in zip(state["cloud"].astype(np.float64), state["record"]["clock"], strict=True):
        weights, ahead = np.exp(cloud[LOG_WEIGHT]), LATER - clock
        now = THRESHOLD - random.choice(cloud[DISTANCE], 10_000, p=weights / weights.sum())
        later = random.normal(now + growth.drift * ahead, np.sqrt(growth.diffusion * ahead))
        bands.append([*np.quantile(later, [0.16, 0.84]), later.mean()])
    (low, high, mean), truth = np.transpose(bands), depths[:, LATER]
    true_rul = np.maximum(np.argmax(depths >= THRESHOLD, axis=1) - NOW, 0)
    predicted = quantiles[np.cumsum([len(life.ticks.age) for life in lives]) - 1, MEDIAN]
    covered = np.mean((low <= truth) & (truth <= high))
    return [
        covered,
        np.mean(high - low),
        np.mean((mean - truth) ** 2),
        metrics.score_s(predicted, true_rul) / RUNS,
    ]


def compare_filters(seed: int) -> list[list[float]]:
    """The analytic and the learned filter, on the same history, cracks and measurements."""
    history = [simulate("crack", PAST_LIVES, seed, interval=INTERVAL).readings(FLEET)]
    random = np.random.default_rng([seed, RUNS])
    depths = np.array([true_depths(random) for _ in range(RUNS)])
    readings = measure(random, depths[:, : NOW + 1 : INTERVAL])
    models = fit_fleet(FLEET, history), fit_fleet(FLEET, history, crack_pairs(PAIRS, seed))
    return [judge_filter(model, depths, readings, seed) for model in models]


def run(seeds: Sequence[int]) -> str:
    sets = np.array([[judge_measurement(1000 * seed + at) for at in range(PAIR_SETS)] for seed in seeds])
    measurement = [
        [name, over_seeds(sets[:, :, at].ravel(), 4), paper]
        for at, (name, paper) in enumerate(TABLES_1_AND_2.items())
    ]
    analytic, learned = np.array([compare_filters(seed) for seed in seeds]).transpose(1, 2, 0)
    filters = [
        [
            name,
            *(
                f"{over_seeds(ours[at])} ({figure})"
                for ours, figure in zip((analytic, learned), paper, strict=True)
            ),
        ]
        for at, (name, paper) in enumerate(TABLE_4.items())
    ]
    gaps = learned.mean(axis=1) / analytic.mean(axis=1) - 1
    verdicts = [
        verdict(
            "The ensemble has a smaller b² than one network", *sets[:, :, :2].reshape(-1, 2).T, of="sets"
        ),
        verdict("The same with no weight decay", *sets[:, :, 2:4].reshape(-1, 2).T, of="sets"),
    ]
    verdicts += [
        f"- The learned filter is within {CLOSE:.0%} of the analytic one ({name}): "
        f"**{'holds' if abs(gap) <= CLOSE else 'does not hold'}** ({gap:+.1%})."
        for name, gap in zip(TABLE_4, gaps, strict=True)
    ]
    return "\n\n".join(
        [
            f"The measurement model: mean ± deviation over {len(seeds) * PAIR_SETS} sets of {PAIRS:,} pairs.",
            table(["", "Ours", "Paper"], measurement),
            f"The depth at step {LATER} and the RUL, both predicted at step {NOW}: "
            f"{len(seeds)} seeds of {RUNS} cracks, the paper's figure in brackets.",
            table(["", "Analytic", "Learned"], filters),
            "\n".join(verdicts),
        ]
    )
