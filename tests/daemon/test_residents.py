"""An asset whose readings come on another partition than its first."""

import orjson
import pytest

from streamrul.daemon import residents
from streamrul.daemon.state.owners import Owners
from tests.brokers import create_topics, produce, read_topic
from tests.daemon.harness import logged, wearing
from tests.kafka_admin import delete_topic


@pytest.fixture
def site(site, prompt, monkeypatch):
    monkeypatch.setattr(residents, "_QUIET_SECONDS", 0.0)
    create_topics(site.bootstrap, {site.fast: 2, site.topics.output: 1})
    return site


def withdrawn(site, kind):
    key = orjson.dumps([kind, ["pumps", "a"]])
    return any(
        it.key() == key and it.value() is None for it in read_topic(site.bootstrap, site.topics.owners)
    )


@pytest.mark.parametrize(("misplaced", "interrupted"), [(1, None), (20, "set_left"), (20, "release")])
def test_an_asset_follows_a_mended_producer_with_its_state(site, logs, monkeypatch, misplaced, interrupted):
    if interrupted:
        original, failures = getattr(Owners, interrupted), [ConnectionError()]

        async def fail_once(*given):
            if interrupted == "set_left":  # after the state is left; `release` fails before it is done
                await original(*given)
            if failures:
                raise failures.pop()
            await original(*given)

        monkeypatch.setattr(Owners, interrupted, fail_once)
    before, refused, after = (
        wearing(range(misplaced), "a"),
        wearing([20, 21, 22], "a"),
        wearing(range(23, 40), "a"),
    )
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, before, partition=1)
        site.updates(daemon, misplaced)
        produce(site.bootstrap, site.fast, refused, partition=0)
        letters = site.dead_letters(daemon, 3)
        daemon.wait_for(lambda: withdrawn(site, "wanted"), "the owner's answer")
        produce(
            site.bootstrap, site.fast, [(it["key"], it["value"]) for it in letters] + after[:5], partition=0
        )
        daemon.wait_for(lambda: logged(logs, "have moved here"), "the move")
        daemon.crash()
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, after[5:], partition=0)
        site.assert_undisturbed(daemon, before + refused + after)
    assert [event["assets"] for event in logged(logs, "serving the") if event["partition"] == 1][-1] == 0
    assert withdrawn(site, "left")


def test_strays_do_not_move_an_asset_that_has_newer_readings(site, logs):
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, wearing(range(10), "a"), partition=1)
        site.updates(daemon, 10)
        produce(site.bootstrap, site.fast, wearing([7.5, 10.5, 11.5], "a"), partition=0)
        daemon.wait_for(lambda: withdrawn(site, "wanted"), "the owner's answer")
        produce(site.bootstrap, site.fast, wearing(range(10, 20), "a"), partition=1)
        site.assert_undisturbed(daemon, wearing(range(20), "a"))
    assert not logged(logs, "handing them over")


def test_claims_are_made_again_when_their_topic_is_deleted(site, kafka_version):
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, wearing(range(5), "a"), partition=1)
        site.updates(daemon, 5)
        delete_topic(site.bootstrap, site.topics.owners)
        [claim] = site.read(daemon, site.topics.owners, 1)
    assert orjson.loads(claim.key()) == ["pumps", "a", 1]
