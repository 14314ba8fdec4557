"""The `[kafka]` table."""

from streamrul.config.table import Table


class KafkaConfig(Table):
    bootstrap: str
    group: str = "streamrul"
    instance_id: str | None = None
    output_topic: str = "rul"
