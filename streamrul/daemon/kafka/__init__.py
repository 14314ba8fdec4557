"""All that touches aiokafka."""

from aiokafka import TopicPartition

__all__ = ["TopicPartition"]
