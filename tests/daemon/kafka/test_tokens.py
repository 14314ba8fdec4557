import asyncio
import base64
import hashlib
import hmac
import os
import time
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote, urlsplit

import pytest

from streamrul.config.kafka import KafkaConfig
from streamrul.config.table import parse_table
from streamrul.daemon.kafka import tokens
from streamrul.daemon.kafka.connection import TokenRefused
from streamrul.daemon.kafka.security import client_options
from streamrul.daemon.kafka.tokens import TokenUnavailable
from streamrul.errors import InputError
from tests.certificates import server_tls
from tests.daemon.token_server import SECRET, TokenServer

MSK = {"msk_region": "eu-west-1", "tls": True}
CLIENT = {"sasl_username": "me", "sasl_password": SECRET}
URL = {"oauth_token_url": "https://127.0.0.1:1/token"}


def provider(**table):
    table = {"bootstrap": "127.0.0.1:1", "sasl_mechanism": "OAUTHBEARER"} | table
    return client_options(parse_table(KafkaConfig, table))["sasl_oauth_token_provider"]


@pytest.fixture(scope="module")
def shared_server(keys):
    with TokenServer(keys, server_tls(keys)) as started:
        yield started


@pytest.fixture
def server(shared_server, keys, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    shared_server.answer, shared_server.forms = None, []
    shared_server.table = {"oauth_token_url": shared_server.url, "oauth_ca_file": keys / "server.pem"}
    return shared_server


@pytest.fixture
def clock(monkeypatch):
    frozen = SimpleNamespace(now=0.0)
    monkeypatch.setattr(tokens, "time", SimpleNamespace(monotonic=lambda: frozen.now, time=time.time))
    monkeypatch.setattr(tokens, "_SPARE_WAIT_SECONDS", 60)
    return frozen


async def test_one_token_serves_all_and_outlasts_an_outage_until_it_expires(server, clock, logs):
    source = provider(**server.table, **CLIENT, oauth_scope="a b")
    [first] = set(await asyncio.gather(*(source.token() for _ in range(5))))
    clock.now = 1700
    assert await source.token() == first
    assert server.forms == [{"grant_type": "client_credentials", "scope": "a b"}]
    clock.now, server.answer = 1900, (503, b"<html>")
    assert [await source.token(), await source.token()] == [first, first]
    assert len(server.forms) == 2
    assert "status 503" in logs[0]["cause"]
    clock.now = 3600
    with pytest.raises(TokenUnavailable, match="status 503"):
        await source.token()
    clock.now, server.answer = 3602, (200, {"access_token": "next"})
    assert await source.token() == "next"


async def test_a_token_without_expires_in_lasts_as_it_says_itself(server, clock):
    server.answer = 200, {"access_token": server.signed("me")}
    source = provider(**server.table, **CLIENT)
    for clock.now, requests in ((0, 1), (1700, 1), (1900, 2)):
        await source.token()
        assert len(server.forms) == requests


async def test_a_replaced_secret_is_taken_up(server, clock, tmp_path):
    (secret := tmp_path / "secret").write_text("old horse")
    source = provider(**server.table, sasl_username="me", sasl_password_file=secret)
    with pytest.raises(TokenRefused, match="status 401, invalid_client") as refused:
        await source.token()
    assert "horse" not in str(refused.value)
    secret.write_text(f"{SECRET}\n")
    clock.now = 2
    assert await source.token()


@pytest.mark.parametrize(
    ("answer", "kind", "message"),
    [
        ((200, b"<html>"), TokenRefused, "no access_token"),
        ((200, []), TokenRefused, "no access_token"),
        ((200, {"access_token": "a\x01b"}), TokenRefused, "no access_token"),
        ((200, {"access_token": "a", "expires_in": "0"}), TokenUnavailable, "expired already"),
        ((307, {}), TokenRefused, "status 307"),
        ((429, {}), TokenUnavailable, "status 429"),
    ],
)
async def test_an_answer_that_is_no_token_is_named(server, answer, kind, message):
    server.answer = answer
    with pytest.raises(kind, match=message):
        await provider(**server.table, **CLIENT).token()
    assert len(server.forms) == 1


async def test_the_secret_is_not_sent_to_an_untrusted_server(server):
    with pytest.raises(TokenRefused, match=r"see kafka\.oauth_ca_file"):
        await provider(oauth_token_url=server.url, **CLIENT).token()
    assert server.forms == []


@pytest.fixture
def aws(monkeypatch, tmp_path):
    """None of the machine's own credentials, and no look-up of any."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        (tmp_path / name).touch()
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return monkeypatch


async def test_an_msk_token_is_a_request_to_connect_under_signature_version_4(aws):
    aws.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    aws.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    url = urlsplit(base64.urlsafe_b64decode(await provider(**MSK).token() + "==").decode())
    query = dict(parse_qsl(url.query))
    signature, _ = query.pop("X-Amz-Signature"), query.pop("User-Agent")
    scope = [query["X-Amz-Date"][:8], "eu-west-1", "kafka-cluster", "aws4_request"]
    assert (query["Action"], query["X-Amz-Credential"]) == (
        "kafka-cluster:Connect",
        "/".join(["MADEUP", *scope]),
    )
    ordered = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(query.items()))
    request = f"GET\n/\n{ordered}\nhost:{url.hostname}\n\nhost\n{hashlib.sha256().hexdigest()}"
    digest = hashlib.sha256(request.encode()).hexdigest()
    key = b"AWS4made-up"
    for part in (*scope, f"AWS4-HMAC-SHA256\n{query['X-Amz-Date']}\n{'/'.join(scope)}\n{digest}"):
        key = hmac.digest(key, part.encode(), "sha256")
    assert signature == key.hex()


async def test_msk_without_credentials_says_so(aws):
    with pytest.raises(TokenRefused, match="no AWS credentials"):
        await provider(**MSK).token()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLIENT, "either oauth_token_url or msk_region"),
        (URL | MSK, "either oauth_token_url or msk_region"),
        (URL, "needs sasl_username"),
        (URL | CLIENT | {"sasl_mechanism": "PLAIN"}, 'need sasl_mechanism = "OAUTHBEARER"'),
        (CLIENT | {"oauth_token_url": "https://me:horse@127.0.0.1/"}, "no password in it"),
        (URL | CLIENT | {"oauth_extensions": {"a-b": "c"}}, "only letters"),
        (URL | CLIENT | {"oauth_ca_file": "missing.pem"}, "oauth_ca_file: missing.pem: No such file"),
        (URL | {"sasl_username": "me", "sasl_password_file": "missing"}, "missing: No such file"),
        (MSK | {"tls": False}, "needs tls = true"),
        (MSK | CLIENT, "uses AWS credentials"),
        (MSK | {"oauth_scope": "a"}, "need oauth_token_url"),
    ],
)
def test_settings_that_cannot_work_are_named(table, message):
    with pytest.raises(InputError, match=message) as refused:
        provider(**table)
    assert "horse" not in str(refused.value)
