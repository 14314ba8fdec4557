"""One partition's engine, and the records that each of its steps commits. No I/O: it is all computation."""

import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.input.buffer import Buffer
from streamrul.daemon.input.dead_letters import DeadLetter, Origin
from streamrul.daemon.input.partition_group import Batch
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.batches import Packer, Parcel
from streamrul.daemon.kafka.topics import Topics
from streamrul.daemon.kafka.writing import Commit
from streamrul.daemon.logs import log
from streamrul.daemon.state import changelog
from streamrul.daemon.state.changelog import Entry, SavedAsset
from streamrul.daemon.state.checkpoints import Checkpoints
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.engine.snapshot import NewerSnapshot
from streamrul.errors import InputError
from streamrul.formats.messages.finished_lives import encode_life
from streamrul.formats.output.json_lines import encode_lines
from streamrul.formats.output.notices import encode_notices, notices_of
from streamrul.records import Updates


class Admission(NamedTuple):
    """What becomes of a batch's strangers."""

    new: Mapping[str, SavedAsset | None]  # with any state that another partition has left for them
    elsewhere: Mapping[str, int]  # the partitions on which the others live


@dataclass
class Outcome:
    commit: Commit
    updates: Updates | None = None
    readings: int = 0
    dead_letters: list[DeadLetter] = field(default_factory=list)
    saved: int = 0  # snapshots

    @property
    def state_bytes(self) -> int:
        return sum(len(parcel.batch) for parcel in (*self.commit.journal, *self.commit.state))


class Processor:
    def __init__(
        self,
        fleet: Fleet,
        model: FleetModel | None,
        partition: int,
        kafka: KafkaConfig,
        topics: Topics,
        counts: Mapping[str, int],
    ) -> None:
        self.fleet, self.partition = fleet, partition
        self.engine = Engine(fleet, model)
        self.state = TopicPartition(topics.states[fleet.name], partition)
        self.checkpoints = Checkpoints(counts[self.state.topic])
        self.step = 0  # the last one done
        self.topic_ids: dict[str, str] = {}  # of the topics that its offsets and its state are in
        self._token = secrets.randbits(64)
        self._write_ahead = not kafka.exactly_once
        self._packer = Packer(kafka.compression, kafka.exactly_once)
        self._output, self._dead_letters, self._lives = (
            TopicPartition(topic, partition % counts[topic])
            for topic in (topics.output, topics.dead_letters, topics.lives)
        )
        self._notices = (
            TopicPartition(topics.notices, partition % counts[topics.notices]) if topics.notices else None
        )

    def take_over(self) -> Commit:
        return Commit(state=self._pack_state({changelog.OWNER: changelog.encode_owner(self._token)}))

    def made_anew_since(self, entry: Entry) -> set[str]:
        """Where the state topic has another id too, all were copied from another cluster, offsets and all."""
        now = self.topic_ids
        changed = {topic for topic, then in entry.topic_ids.items() if then and now.get(topic, then) != then}
        return set() if self.state.topic in changed else changed

    def strangers(self, batch: Batch) -> list[str]:
        """The batch's new assets, as far as there is room for them."""
        known = self.checkpoints.numbers
        new = [asset for asset in dict.fromkeys(batch.used.asset.tolist()) if asset not in known]
        return new[: max(self.fleet.max_assets - len(known), 0)]

    def process(self, batch: Batch, admission: Admission) -> Outcome:
        self.step, now, checkpoints = self.step + 1, time.time(), self.checkpoints
        to_save, elsewhere = self._enrol(admission.new, now) if admission.new else {}, admission.elsewhere

        numbers = checkpoints.numbers_of(batch.used.asset.tolist())
        refused = [self._refuse(batch.used, at, elsewhere) for at in np.flatnonzero(numbers < 0).tolist()]
        wanted = checkpoints.lacks(numbers, self.step)
        updates = self.feed(batch.used, wanted)
        updates.seq = checkpoints.number_updates(numbers[wanted][updates.source], updates.seq)
        rejected = [DeadLetter(Origin.decode(it.origin), it.reason, it.detail) for it in updates.rejections]
        letters = [*batch.unreadable, *refused, *rejected]

        touched = np.flatnonzero(np.bincount(numbers[wanted]))
        next_seq = checkpoints.next_seq(touched)
        checkpoints.heard(touched, next_seq, self.step, now)
        checkpoints.worked(batch.used.size, len(updates))
        entry = Entry(
            step=self.step,
            oldest=checkpoints.oldest_step(self.step),
            time=now,
            write_ahead=self._write_ahead,
            topics=list(self.fleet.topics),
            start=batch.start,
            position=batch.position,
            used=batch.used.tickets,
            held=batch.held,
            numbers=touched,
            next_seq=next_seq,
            topic_ids=self.topic_ids,
        )
        snapshots = self._snapshots(checkpoints.due(self.step, now))
        state = self._asset_records(to_save | snapshots)
        if self._write_ahead:
            state[changelog.PUBLISHED] = changelog.encode_published(self._token, self.step)
        journal = {changelog.entry_key(self.step): changelog.encode_entry(self._token, entry)}
        commit = Commit(
            self._pack_state(journal), self._pack_output(updates, letters), self._pack_state(state)
        )
        return Outcome(commit, updates, int(wanted.sum()), letters, len(snapshots))

    def feed(self, buffer: Buffer, wanted: Array) -> Updates:
        chosen = buffer if wanted.all() else buffer.take(wanted)
        return self.engine.step(chosen.readings(self.fleet.topics, self.partition))

    def save(self, numbers: Array) -> Outcome:
        snapshots = self._snapshots(numbers)
        return Outcome(Commit(state=self._pack_state(self._asset_records(snapshots))), saved=len(snapshots))

    def restore(self, snapshots: Mapping[str, bytes]) -> int:
        """Returns how many had to be rebuilt for other models or config."""
        try:
            restored = self.engine.restore(snapshots)
        except NewerSnapshot as error:
            raise InputError(f"topic {self.state.topic!r}: cannot read a snapshot: {error}") from None
        for asset, cause in restored.refused.items():
            place = {"fleet": self.fleet.name, "partition": self.partition}
            log.error("a snapshot cannot be used: the asset starts afresh", **place, asset=asset, cause=cause)
        self.mark_changed([*restored.rebuilt, *restored.refused])
        return len(restored.rebuilt)

    def records_of(self, assets: Sequence[str]) -> dict[str, bytes]:
        """Of those that are here, and are about to be dropped."""
        numbers = self.checkpoints.numbers_of(assets)
        snapshots = self._snapshots(numbers[numbers >= 0])
        return {asset: changelog.encode_asset(self._token, saved) for asset, saved in snapshots.items()}

    def expire(self, assets: Sequence[str]) -> Outcome:
        self.engine.forget(assets)
        self.checkpoints.remove(assets)
        tombstones = dict.fromkeys(changelog.ASSET + asset.encode() for asset in assets)
        return Outcome(Commit(state=self._pack_state(tombstones)))

    def mark_changed(self, assets: Sequence[str]) -> None:
        """Their state is no longer what their snapshots hold, though they had no reading."""
        self.checkpoints.changed(self.checkpoints.numbers_of(assets), self.step + 1, time.time())

    def _enrol(self, new: Mapping[str, SavedAsset | None], now: float) -> dict[str, SavedAsset]:
        records = dict(zip(new, self.checkpoints.enrol(list(new), self.step, now), strict=True))
        for asset, left in new.items():
            if left:
                records[asset] = records[asset]._replace(next_seq=left.next_seq, snapshot=left.snapshot)
                self.checkpoints.restore(asset, records[asset])
        self.restore({asset: saved.snapshot for asset, saved in records.items() if saved.snapshot})
        return records

    def _refuse(self, buffer: Buffer, at: int, elsewhere: Mapping[str, int]) -> DeadLetter:
        origin, asset = buffer.origin(at, self.fleet.topics, self.partition), buffer.asset[at]
        if asset not in elsewhere:
            detail = f"the partition already has max_assets = {self.fleet.max_assets} assets"
            return DeadLetter(origin, "too_many_assets", detail)
        detail = (
            f"asset {asset!r} lives on partition {elsewhere[asset]}, not {self.partition}. "
            "Every producer must key by asset and use the same partitioner: "
            "Java's is murmur2, and librdkafka's is CRC32 unless partitioner=murmur2_random"
        )
        return DeadLetter(origin, "wrong_partition", detail)

    def _snapshots(self, numbers: Array) -> dict[str, SavedAsset]:
        if not len(numbers):
            return {}
        assets = self.checkpoints.names_of(numbers)
        present = [asset for asset in assets if asset in self.engine.assets]
        taken = dict(zip(present, self.engine.snapshot(present), strict=True))
        saved = self.checkpoints.save(numbers, self.step, [taken.get(asset, b"") for asset in assets])
        return dict(zip(assets, saved, strict=True))

    def _asset_records(self, assets: Mapping[str, SavedAsset]) -> dict[bytes, bytes]:
        return {
            changelog.ASSET + asset.encode(): changelog.encode_asset(self._token, saved)
            for asset, saved in assets.items()
        }

    def _pack_state(self, records: Mapping[bytes, bytes | None]) -> list[Parcel]:
        return self._packer.pack(self.state, list(records), list(records.values()), compress=False)

    def _pack_notices(self, updates: Updates) -> list[Parcel]:
        if self._notices is None:
            return []
        notices = notices_of(updates, self.engine.explain)
        return self._packer.pack(
            self._notices, [it["asset"].encode() for it in notices], encode_notices(notices)
        )

    def _pack_output(self, updates: Updates, letters: Sequence[DeadLetter]) -> list[Parcel]:
        pack, lives = self._packer.pack, updates.finished
        # A message goes once for each reason, however many of its readings were refused.
        distinct = list({(*letter.origin[:3], letter.reason): letter for letter in letters}.values())
        return [
            *self._packer.pack_lines(self._output, updates.assets, encode_lines(updates)),
            *self._pack_notices(updates),
            *pack(
                self._lives,
                [life.asset.encode() for life in lives],
                [encode_life(self.fleet, life) for life in lives],
            ),
            *pack(
                self._dead_letters,
                [letter.origin.key for letter in distinct],
                [letter.origin.value for letter in distinct],
                [letter.headers(self.fleet.name) for letter in distinct],
            ),
        ]
