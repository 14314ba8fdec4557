"""Logs on standard error: JSON lines, or plain text for a terminal. Both escape users' text."""

import logging
import sys
import time
from typing import Any

import structlog

log = structlog.get_logger()


def configure_logs() -> None:
    renderer = (
        structlog.dev.ConsoleRenderer(repr_native_str=True, pad_event_to=0, sort_keys=False)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            renderer,
        ],
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )
    silence_client()


def silence_client() -> None:
    """aiokafka logs each retry, ten times a second; the daemon reports each trouble once, with its cause."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


class Throttle:
    """Lets a kind of warning through once in a while, so that a flood of bad input cannot flood the log."""

    def __init__(self, seconds: float = 30.0) -> None:
        self._seconds = seconds
        self._quiet_until: dict[tuple[str, ...], float] = {}

    def warn(self, kind: tuple[str, ...], event: str, **facts: Any) -> None:
        if time.monotonic() >= self._quiet_until.get(kind, 0.0):
            self._quiet_until[kind] = time.monotonic() + self._seconds
            log.warning(event, **facts)
