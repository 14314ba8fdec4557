"""The requests and error codes that the daemon needs and aiokafka lacks."""

from functools import cache
from io import BytesIO
from typing import Any

from aiokafka import errors
from aiokafka.protocol import metadata, transaction
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    AbstractType,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

# Those that aiokafka lacks or has wrong. By code: the name, and whether the same request may yet succeed.
_ERRORS = {
    9: ("ReplicaNotAvailable", True),
    13: ("NetworkException", True),
    74: ("FencedLeaderEpoch", True),
    75: ("UnknownLeaderEpoch", True),
    78: ("OffsetNotAvailable", True),
    87: ("InvalidRecord", False),
    89: ("ThrottlingQuotaExceeded", True),
    100: ("UnknownTopicId", True),
    120: ("TransactionAbortable", False),
}
_PRODUCER_FENCED = (errors.InvalidProducerEpoch.errno, 90)
_NO_ID = bytes(16)
_TEXT, _TAGS = CompactString("utf-8"), ("tags", TaggedFields)


@cache
def error_for(code: int) -> type[errors.KafkaError]:
    """aiokafka gives every code that it does not know as -1."""
    if code in _PRODUCER_FENCED:
        return errors.ProducerFenced
    if code in errors.kafka_errors and code not in _ERRORS:
        return errors.for_code(code)
    name, retriable = _ERRORS.get(code, ("BrokerError", False))
    return type(name, (errors.BrokerResponseError,), {"errno": code, "message": name, "retriable": retriable})


def raise_for(code: int, about: str) -> None:
    if code:
        raise error_for(code)(about)


class _TopicId(AbstractType[str]):
    """As hexadecimal digits; empty where the broker has none."""

    @classmethod
    def encode(cls, value: str) -> bytes:
        return bytes.fromhex(value) or _NO_ID

    @classmethod
    def decode(cls, data: BytesIO) -> str:
        return "" if (value := data.read(len(_NO_ID))) == _NO_ID else value.hex()


class _MetadataWithIds(Response):
    API_KEY, API_VERSION = metadata.MetadataRequest.API_KEY, 10
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        (
            "topics",
            CompactArray(
                ("error_code", Int16),
                ("topic", _TEXT),
                ("id", _TopicId),
                ("is_internal", Boolean),
                (
                    "partitions",
                    CompactArray(
                        ("error_code", Int16),
                        ("partition", Int32),
                        ("leader", Int32),
                        ("leader_epoch", Int32),
                        ("replicas", CompactArray(Int32)),
                        ("isr", CompactArray(Int32)),
                        ("offline_replicas", CompactArray(Int32)),
                        _TAGS,
                    ),
                ),
                ("operations", Int32),
                _TAGS,
            ),
        ),
        ("operations", Int32),
        _TAGS,
    )


class _AskMetadataWithIds(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = _MetadataWithIds.API_KEY, 10, _MetadataWithIds
    FLEXIBLE_VERSION = True
    SCHEMA = Schema(
        ("topics", CompactArray(("id", _TopicId), ("topic", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_operations", Boolean),
        ("include_topic_operations", Boolean),
        _TAGS,
    )


class Metadata(Request[metadata.MetadataRequest_v4 | _AskMetadataWithIds]):
    """Of these topics, or of all. It never creates one. Kafka has had topic ids since 2.8."""

    API_KEY = _MetadataWithIds.API_KEY

    def __init__(self, topics: list[str] | None, with_operations: bool = False) -> None:
        self._topics, self._with_operations = topics, with_operations

    def build(self, version: type[RequestStruct]) -> RequestStruct:
        if version is not _AskMetadataWithIds:
            return version(self._topics, False)
        topics: Any = None if self._topics is None else [("", topic, {}) for topic in self._topics]
        return version(topics, False, False, self._with_operations, {})


class _NextEpoch(Response):
    API_KEY, API_VERSION = transaction.InitProducerIdRequest.API_KEY, 3
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("error_code", Int16),
        ("producer_id", Int64),
        ("producer_epoch", Int16),
        _TAGS,
    )


class _AskNextEpoch(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = _NextEpoch.API_KEY, 3, _NextEpoch
    FLEXIBLE_VERSION = True
    SCHEMA = Schema(
        ("transactional_id", _TEXT),
        ("transaction_timeout_ms", Int32),
        ("producer_id", Int64),
        ("producer_epoch", Int16),
        _TAGS,
    )


class NextEpoch(Request[_AskNextEpoch]):
    """Fences the producer's own earlier requests, but only if nobody else has fenced the producer."""

    API_KEY = _NextEpoch.API_KEY

    def __init__(self, transactional_id: str, timeout_ms: int, producer: int, epoch: int) -> None:
        self._fields: tuple[Any, ...] = transactional_id, timeout_ms, producer, epoch, {}

    def build(self, version: type[RequestStruct]) -> RequestStruct:
        return version(*self._fields)
