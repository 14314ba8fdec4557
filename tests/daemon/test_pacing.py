from streamrul.daemon.pacing import commit_interval


def test_many_partitions_commit_less_often():
    assert [commit_interval(count, 1000) for count in (1, 12, 48, 96, 1000)] == [0.125, 0.125, 0.5, 1.0, 1.0]


def test_a_trickle_waits_longer_where_there_are_several():
    assert [commit_interval(count, 10) for count in (1, 4, 12, 96)] == [0.125, 0.125, 0.375, 1.0]
