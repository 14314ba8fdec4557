"""Apache Kafka with ACLs, and a listener named SASL that takes the tokens of a `TokenServer`."""

import contextlib

from confluent_kafka import admin

from tests.apache_kafka import KafkaCluster
from tests.brokers import PATIENCE
from tests.daemon.token_server import AUDIENCE, SECRET, TokenServer

ADMINISTRATOR = "root"
_OAUTH = "org.apache.kafka.common.security.oauthbearer"
_OWN = "listener.name.sasl.oauthbearer"


class Secured:
    """The plain listener may do anything."""

    def __init__(self, cluster, tokens):
        self.cluster, self.tokens = cluster, tokens
        self.admin = admin.AdminClient({"bootstrap.servers": cluster.bootstrap, "log_level": 0})

    def login(self, user=ADMINISTRATOR):
        """Keys for the [kafka] table."""
        return {
            "bootstrap": self.cluster.address("SASL"),
            "sasl_mechanism": "OAUTHBEARER",
            "oauth_token_url": self.tokens.url,
            "sasl_username": user,
            "sasl_password": SECRET,
        }

    def allow(self, user, grants):
        """Each grant is (operation, kind of resource, name); a name that ends in * is a prefix."""
        bindings = [
            admin.AclBinding(
                kind,
                name.removesuffix("*"),
                "PREFIXED" if name.endswith("*") else "LITERAL",
                f"User:{user}",
                "*",
                operation,
                "ALLOW",
            )
            for operation, kind, name in grants
        ]
        for created in self.admin.create_acls(bindings).values():
            created.result(PATIENCE)


@contextlib.contextmanager
def secured_kafka(version, folder):
    with TokenServer(folder) as tokens:
        keys = tokens.public_keys.as_uri()
        properties = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:{ADMINISTRATOR}",
            "connections.max.reauth.ms": 3_600_000,
            "listener.name.sasl.sasl.enabled.mechanisms": "OAUTHBEARER",
            f"{_OWN}.sasl.jaas.config": f"{_OAUTH}.OAuthBearerLoginModule required;",
            f"{_OWN}.sasl.server.callback.handler.class": f"{_OAUTH}.OAuthBearerValidatorCallbackHandler",
            "sasl.oauthbearer.jwks.endpoint.url": keys,
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.expected.issuer": tokens.url,
            "sasl.oauthbearer.clock.skew.seconds": 0,
        }
        jvm = [f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys}"]
        listeners = {"SASL": "SASL_PLAINTEXT"}
        with KafkaCluster(version=version, properties=properties, listeners=listeners, jvm=jvm) as cluster:
            yield Secured(cluster, tokens)
