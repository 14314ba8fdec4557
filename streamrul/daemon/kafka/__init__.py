"""All that touches aiokafka."""

from aiokafka import TopicPartition

Headers = list[tuple[str, bytes]]

__all__ = ["Headers", "TopicPartition"]
