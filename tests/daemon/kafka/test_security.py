"""TLS and SASL on Apache Kafka, and against a proxy that asks for them, which needs no Java."""

import time

import pytest

from streamrul.config.kafka import KafkaConfig
from streamrul.config.table import parse_table
from streamrul.daemon.kafka.security import client_options
from streamrul.errors import InputError
from tests.brokers import produce
from tests.certificates import PASSWORD, server_tls
from tests.daemon.conftest import Site
from tests.daemon.harness import logged, wearing
from tests.daemon.proxy import Proxy


def assert_streams(site, logs):
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(5)))
        site.assert_undisturbed(daemon, wearing(range(5)))
    assert PASSWORD not in f"{logs} {site.config}"


def refusal(site, logs):
    with pytest.raises(InputError) as refused, site.start() as daemon:
        daemon.wait_ready()
    assert "horse" not in f"{logs} {refused.value}"
    return str(refused.value)


def test_scram_over_mutual_tls_on_kafka_with_logins_that_expire(start_kafka, keys, logs, tmp_path):
    store = tmp_path / "store.pem"
    store.write_text((keys / "server.key").read_text() + (keys / "server.pem").read_text())
    cluster = start_kafka(
        listeners={"SECURE": "SASL_SSL"},
        formatting=["--add-scram", f"SCRAM-SHA-512=[name=me,password={PASSWORD}]"],
        properties={
            "sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.secure.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "listener.name.secure.ssl.client.auth": "required",
            "connections.max.reauth.ms": 2000,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": store,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": keys / "client.pem",
        },
    )
    site = Site(cluster.bootstrap)
    site.kafka |= {
        "bootstrap": cluster.address("SECURE"),
        "tls": True,
        "tls_ca_file": keys / "server.pem",
        "tls_cert_file": keys / "client.pem",
        "tls_key_file": keys / "client.key",
        "tls_key_password": PASSWORD,
        "sasl_mechanism": "SCRAM-SHA-512",
        "sasl_username": "me",
        "sasl_password": PASSWORD,
    }
    with site.start() as daemon:
        daemon.wait_ready()
        for hour in range(5):
            time.sleep(1.0)
            produce(site.bootstrap, site.fast, wearing([hour]))
        site.assert_undisturbed(daemon, wearing(range(5)))
    assert len(logged(logs, "serving the partition")) == 1


def test_mutual_tls(local_site, noida, keys, logs):
    with Proxy(noida.port, server_tls(keys, mutual=True)) as proxy:
        local_site.kafka |= {"bootstrap": proxy.bootstrap, "tls": True, "tls_ca_file": keys / "server.pem"}
        with local_site.start() as daemon:
            daemon.wait_for(
                lambda: logged(logs, "cannot reach the broker"), "a refusal without a certificate"
            )
        local_site.kafka |= {
            "tls_cert_file": keys / "client.pem",
            "tls_key_file": keys / "client.key",
            "tls_key_password": PASSWORD,
        }
        assert_streams(local_site, logs)


@pytest.mark.parametrize(("served", "trusted"), [("server", "stranger"), ("stranger", "stranger")])
def test_an_untrusted_or_misnamed_certificate_is_refused(local_site, noida, keys, logs, served, trusted):
    with Proxy(noida.port, server_tls(keys, served)) as proxy:
        local_site.kafka |= {
            "bootstrap": proxy.bootstrap,
            "tls": True,
            "tls_ca_file": keys / f"{trusted}.pem",
        }
        assert "certificate is not trusted" in refusal(local_site, logs)


@pytest.mark.parametrize(
    ("mechanism", "tls"), [("PLAIN", True), ("SCRAM-SHA-256", False), ("SCRAM-SHA-512", True)]
)
def test_sasl(local_site, noida, keys, logs, tmp_path, mechanism, tls):
    secret = tmp_path / "password"
    with Proxy(noida.port, server_tls(keys) if tls else None, (mechanism, "me", PASSWORD)) as proxy:
        local_site.kafka |= {
            "bootstrap": proxy.bootstrap,
            "sasl_username": "me",
            "sasl_password_file": secret,
        }
        local_site.kafka |= {"tls": True, "tls_ca_file": keys / "server.pem"} if tls else {}
        secret.write_text("wrong horse\n")
        local_site.kafka["sasl_mechanism"] = "PLAIN" if "SCRAM" in mechanism else "SCRAM-SHA-256"
        assert "does not offer this kafka.sasl_mechanism" in refusal(local_site, logs)
        local_site.kafka["sasl_mechanism"] = mechanism
        assert "refuses kafka.sasl_username" in refusal(local_site, logs)
        secret.write_text(f"{PASSWORD}\n")
        assert_streams(local_site, logs)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"bootstrap": "PLAINTEXT://127.0.0.1:9092"}, "bootstrap: write HOST:PORT"),
        ({"bootstrap": "127.0.0.1:99999"}, "bootstrap: write HOST:PORT"),
        ({"output_topic": "a b"}, "output_topic: a topic's name"),
        ({"tls_ca_file": "ca.pem"}, "need tls = true"),
        ({"tls": True, "tls_key_file": "a.key"}, "need tls_cert_file"),
        ({"tls": True, "tls_ca_file": "missing.pem"}, "tls_ca_file: missing.pem: No such file"),
        ({"tls": True, "tls_cert_file": __file__}, "is not PEM"),
        ({"sasl_password": PASSWORD}, "needs sasl_mechanism"),
        ({"sasl_mechanism": "PLAIN", "sasl_username": "me"}, "STREAMRUL_KAFKA__SASL_PASSWORD"),
    ],
)
def test_settings_that_cannot_work_are_named(table, message):
    with pytest.raises(InputError, match=message) as refused:
        client_options(parse_table(KafkaConfig, {"bootstrap": "127.0.0.1:9092"} | table))
    assert PASSWORD not in str(refused.value)
