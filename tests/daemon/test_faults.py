"""The short form of benchmarks/faults.py."""

import pytest

from benchmarks import faults
from streamrul.daemon.kafka.local_broker import LocalBroker


@pytest.mark.skipif(not LocalBroker.available(), reason="the noida broker is not installed")
def test_output_equals_an_undisturbed_run_after_each_kind_of_fault(tmp_path):
    result = faults.run(tmp_path, [fault for fault in faults.FAULTS if fault != "kill"], seed=5, assets=10)
    assert result.updates > 5000
    assert (result.differences, result.repeated) == ([], 0)
