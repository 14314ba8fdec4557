"""The Kafka loop and its checkpoints."""
