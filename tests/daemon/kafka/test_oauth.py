"""OAUTHBEARER on Apache Kafka, which checks each token's signature and ends its sessions when it expires."""

import itertools

import pytest
from aiokafka.conn import CloseReason

from streamrul.daemon.kafka.security import Connection
from streamrul.errors import InputError
from tests.brokers import produce
from tests.daemon.conftest import Site
from tests.daemon.harness import logged, wearing


@pytest.fixture
def site(secured, logs):
    site = Site(secured.cluster.bootstrap)
    site.kafka |= secured.login() | {"oauth_extensions": {"logicalCluster": "a"}}
    yield site
    secured.tokens.lifetime, secured.tokens.answer = 3600, None


def test_tokens_expire_mid_run_and_the_token_server_goes_away(site, secured, logs, monkeypatch):
    closed, close = [], Connection.close
    monkeypatch.setattr(
        Connection, "close", lambda it, reason=None, **why: closed.append(reason) or close(it, reason, **why)
    )
    tokens, sent, clock = secured.tokens, [], itertools.count()
    tokens.lifetime, tokens.forms = 6, []

    def feed():
        sent.extend(readings := wearing([next(clock)]))
        produce(site.bootstrap, site.fast, readings)

    with site.start() as daemon:
        daemon.wait_ready()
        while len(tokens.forms) < 4:
            feed()
            site.assert_undisturbed(daemon, sent)
        assert CloseReason.CONNECTION_BROKEN not in closed  # each was replaced before the broker ended it

        tokens.answer = 503, {}
        daemon.wait_for(lambda: "the token server answers" in daemon.get("/readyz")[1], "the reason")
        feed()
        tokens.answer = None
        site.assert_undisturbed(daemon, sent)
        daemon.wait_ready()
    assert len(logged(logs, "restoring the partition")) == 1
    assert "horse" not in str(logs)
    assert "eyJ" not in str(logs)  # how every JWT begins


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sasl_password": "wrong horse"}, "token server answers with status 401, invalid_client"),
        ({"oauth_audience": "other"}, "broker refuses the token.*invalid_token"),
    ],
)
def test_a_refusal_at_the_start_says_whose_it_is(site, table, message):
    site.kafka |= table
    with pytest.raises(InputError, match=message) as refused, site.start() as daemon:
        daemon.wait_ready()
    assert "horse" not in str(refused.value)
