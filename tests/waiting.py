import os
import time

# Seconds: enough for a first compile on a busy machine.
PATIENCE = float(os.environ.get("STREAMRUL_TEST_PATIENCE", 240))


def wait_until(condition, what="a condition", timeout=PATIENCE, interval=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(interval)
    return value
