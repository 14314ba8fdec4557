import itertools
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from streamrul.daemon.kafka.assignment import Offer, Subscription, share_out

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def fleets_of(*counts):
    return {f"f{at}": ((f"f{at}", f"f{at}-lab"), count) for at, count in enumerate(counts)}


def parts_of(fleets):
    return sorted((fleet, at) for fleet, (_, count) in fleets.items() for at in range(count))


def rebalance(fleets, members, before):
    return share_out({member: Offer(fleets, frozenset(before.get(member, ())), 1) for member in members})


def fewest_moves(total, kept):
    """Tries every way to pick the members that get one more than the rest."""
    share, extra = divmod(total, len(kept))
    return min(
        total - sum(min(count, share + (at in larger)) for at, count in enumerate(kept))
        for larger in itertools.combinations(range(len(kept)), extra)
    )


def test_six_small_fleets_are_shared_evenly_and_a_fourth_daemon_moves_one():
    fleets = fleets_of(1, 1, 1, 1, 1, 1)
    three = rebalance(fleets, "abc", {})
    assert [len(share) for share in three.values()] == [2, 2, 2]
    four = rebalance(fleets, "abcd", three)
    assert len(four["d"]) == 1
    assert all(four[member] <= three[member] for member in three)


def test_each_fleet_is_spread_as_daemons_come_one_by_one():
    fleets, shares = fleets_of(6, 6), {}
    for members in ("a", "ab", "abc"):
        shares = rebalance(fleets, members, shares)
    assert [Counter(fleet for fleet, _ in share) for share in shares.values()] == [{"f0": 2, "f1": 2}] * 3


@seeded
@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(1, 7), min_size=1, max_size=4), st.sets(st.sampled_from("abcde"), min_size=1)
        ),
        max_size=5,
    )
)
def test_shares_are_whole_and_even_with_the_fewest_moves(changes):
    before = {}
    for counts, members in changes:
        parts = parts_of(fleets := fleets_of(*counts))
        after = rebalance(fleets, members, before)
        assert sorted(itertools.chain(*after.values())) == parts
        assert max(map(len, after.values())) - min(map(len, after.values())) <= 1
        moves = sum(len(share - before.get(member, set())) for member, share in after.items())
        assert moves == fewest_moves(len(parts), [len(before.get(m, set()) & set(parts)) for m in members])
        before = after


@seeded
@given(
    st.dictionaries(
        st.sampled_from("abcd"),
        st.tuples(
            st.lists(st.integers(0, 4), max_size=3),
            st.frozensets(st.sampled_from(parts_of(fleets_of(4, 4, 4)))),
            st.integers(-1, 2),
        ),
    )
)
def test_members_that_differ_get_only_what_they_can_serve(members):
    offers = {member: Offer(fleets_of(*counts), *rest) for member, (counts, *rest) in members.items()}
    shares = share_out(offers)
    servable = {member: set(parts_of(offer.fleets)) for member, offer in offers.items()}
    assert sorted(itertools.chain(*shares.values())) == sorted(set().union(*servable.values()))
    for member, offer in offers.items():
        assert shares[member] <= servable[member]
        assert Offer.decode(offer.encode()) == offer
        assert offer.read(offer.answer(shares[member])) == (shares[member], True)


def test_a_member_that_was_away_does_not_take_back_what_has_moved():
    fleets, first = fleets_of(2), frozenset({("f0", 0)})
    shares = share_out({"away": Offer(fleets, first, 3), "here": Offer(fleets, first, 4)})
    assert shares == {"away": {("f0", 1)}, "here": first}


def test_fleets_that_read_one_topic_are_served_once_each():
    offer = Offer({"bearing": (("pumps",), 1), "seal": (("pumps",), 1)})
    shares = share_out({"a": offer, "b": offer})
    assert [offer.read(offer.answer(share))[0] for share in shares.values()] == [
        {("bearing", 0)},
        {("seal", 0)},
    ]


def test_other_members_user_data_is_no_offer():
    for data in (None, b"", b"\xff", b"[]", b'{"format": 2}'):
        assert Offer.decode(Subscription(0, ["pumps"], data).encode()) is None
