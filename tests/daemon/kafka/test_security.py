"""TLS and SASL against a proxy that asks for them: neither test broker does."""

import shutil
import ssl
import subprocess

import pytest

from streamrul.config.kafka import KafkaConfig
from streamrul.config.table import parse_table
from streamrul.daemon.kafka.connection import client_options
from streamrul.errors import InputError
from tests.brokers import produce
from tests.daemon.harness import logged, wearing
from tests.daemon.proxy import Proxy

PASSWORD = "correct horse"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Self-signed: `server` for 127.0.0.1, `stranger` for another name, `client` with a locked key."""
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    folder = tmp_path_factory.mktemp("keys")
    for name, address in (
        ("server", "IP:127.0.0.1"),
        ("stranger", "DNS:other.invalid"),
        ("client", "DNS:client.invalid"),
    ):
        lock = ["-passout", f"pass:{PASSWORD}"] if name == "client" else ["-nodes"]
        request = (
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -days 2 -subj /CN={name} "
            f"-addext subjectAltName={address} -keyout {name}.key -out {name}.pem"
        )
        subprocess.run([*request.split(), *lock], cwd=folder, check=True, capture_output=True)
    return folder


def server_tls(keys, name="server", mutual=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / f"{name}.pem", keys / f"{name}.key")
    if mutual:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(keys / "client.pem")
    return context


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
