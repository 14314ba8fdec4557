"""Streams fleets through daemons on three nodes of Apache Kafka while faults strike."""
