"""The crack filter in plain NumPy. Readings come as JSON on standard input."""

import json
import sys
import time
from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from numpy.random import Generator

PARTICLES, THRESHOLD = 1000, 7.0
LEVELS = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
BLOCK = 16  # steps drawn at once: fewer calls into NumPy, against draws wasted after a failure


def advance(depth: ndarray, parameter: ndarray, steps: int, random: Generator) -> tuple[ndarray, ndarray]:
    """[step, particle] for both states."""
    noise = random.standard_normal((2, steps, len(depth)), np.float32)
    parameters = parameter + 0.01 * np.cumsum(noise[1], axis=0)
    stress = 0.05 + 0.1 * np.vstack([parameter, parameters[:-1]])
    return depth + np.cumsum(3e-4 * stress * stress * stress + 0.045 + 0.116 * noise[0], axis=0), parameters


def roll_out(depth: ndarray, parameter: ndarray, random: Generator) -> ndarray:
    """The step at which each particle fails."""
    failures, running, done = np.zeros(len(depth)), np.arange(len(depth)), 0
    while len(running):
        depths, parameters = advance(depth, parameter, BLOCK, random)
        past = depths >= THRESHOLD
        failed = past.any(axis=0)
        failures[running[failed]] = done + 1 + past[:, failed].argmax(axis=0)
        running, depth, parameter = running[~failed], depths[-1, ~failed], parameters[-1, ~failed]
        done += BLOCK
    return failures


def follow(readings: list[float], random: Generator) -> Iterator[ndarray]:
    depth, parameter = random.normal(0.5, 0.1, PARTICLES).astype(np.float32), np.zeros(PARTICLES, np.float32)
    for reading in readings:
        (depth,), (parameter,) = advance(depth, parameter, 1, random)
        deviation = np.maximum(-depth * depth / 120 + depth / 10 + 0.5, 0.1)
        mass = np.cumsum(np.exp(-0.5 * ((reading - depth - 0.25) / deviation) ** 2) / deviation)
        kept = np.searchsorted(mass[:-1], (np.arange(PARTICLES) + random.random()) * (mass[-1] / PARTICLES))
        depth, parameter = depth[kept], parameter[kept]
        yield np.quantile(roll_out(depth, parameter, random), LEVELS)


def main() -> None:
    readings, costs = json.load(sys.stdin), []
    for _ in range(3):
        before = time.process_time()
        quantiles = list(follow(readings, Generator(np.random.SFC64(0))))
        costs.append((time.process_time() - before) / len(readings))
    json.dump({"seconds": min(costs), "median": quantiles[len(readings) // 2][3]}, sys.stdout)


if __name__ == "__main__":
    main()
