"""From Kafka messages to readings. `decoder` is the way in."""
