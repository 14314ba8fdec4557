"""What a partition keeps in Kafka: its changelog of snapshots and journal, and which assets are its own."""
