"""From Kafka messages to readings."""

from streamrul.formats.messages.decoder import MessageDecoder

__all__ = ["MessageDecoder"]
