"""The short form of benchmarks/faults."""

from benchmarks.faults.run import run
from benchmarks.faults.trial import FAULTS


def test_output_equals_an_undisturbed_run_after_each_kind_of_fault(tmp_path, kafka_version):
    result = run(tmp_path, FAULTS, 5, "exactly_once", kafka_version)
    assert result.updates > 5000
    assert (result.differences, result.repeated) == ([], 0)
    assert [strike.restores for strike in result.strikes if strike.kind == "cut_connections"] == [0]
