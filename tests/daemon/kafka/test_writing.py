"""Commits through lost connections, and coordinators that will not begin one."""

import asyncio
import threading

import pytest
from aiokafka import TopicPartition, errors
from aiokafka.protocol.transaction import InitProducerIdRequest

from streamrul.daemon.kafka.batches import Packer
from streamrul.daemon.kafka.client import Client, connect
from streamrul.daemon.kafka.upkeep import Upkeep
from streamrul.daemon.kafka.writing import Commit, ExactlyOnceWriter
from tests.brokers import PATIENCE, create_topics, produce, read_topic, wait_until
from tests.daemon.conftest import Site
from tests.daemon.harness import logged, wearing
from tests.daemon.proxy import END_TXN, PRODUCE, Proxies

ADD_PARTITIONS, ADD_OFFSETS, COMMIT_OFFSETS = 24, 25, 28


@pytest.fixture
def proxies(kafka, kafka_site):
    with Proxies(kafka) as started:
        kafka_site.kafka["bootstrap"] = started.bootstrap
        yield started


@pytest.fixture
async def new_writer(kafka_site, proxies):
    client = await connect({"bootstrap_servers": proxies.bootstrap})
    upkeep = Upkeep(client, kafka_site.topics, None)
    await upkeep.prepare()

    async def start():
        await (writer := ExactlyOnceWriter(upkeep, kafka_site.fast, "nobody")).start()
        return writer

    yield start
    await client.close()


def commit_of(site, value):
    return Commit(output=Packer("none", True).pack(TopicPartition(site.topics.output, 0), [None], [value]))


def test_a_connection_lost_at_any_point_of_a_commit_costs_no_restore(kafka_site, proxies, logs):
    site, messages = kafka_site, []
    requests = ADD_PARTITIONS, PRODUCE, ADD_OFFSETS, COMMIT_OFFSETS, END_TXN
    moments = [(request, answered) for request in requests for answered in (False, True)]

    def cut_at_each_moment_in_turn(*seen):
        if [seen] == moments[:1]:
            del moments[0]
            proxies.cut()

    with site.start() as daemon:
        daemon.wait_ready()
        proxies.set_hook(cut_at_each_moment_in_turn)
        while moments:
            produce(site.bootstrap, site.fast, sent := wearing([len(messages) // 3]))
            site.updates(daemon, len(messages := messages + sent))
        site.assert_undisturbed(daemon, messages)
    assert len(logged(logs, "serving the partition")) == 1


def test_without_transactions_a_lost_answer_costs_no_restore(kafka_site, proxies, logs):
    site, cuts = kafka_site, [True, False, False, True]  # the journal's answer, and the state's
    site.kafka["guarantee"] = "at_least_once"
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing([0]))
        site.read(daemon, site.topics.states["pumps"], 6)
        proxies.set_hook(lambda *seen: seen == (PRODUCE, True) and cuts and cuts.pop(0) and proxies.cut())
        for time in (1, 2):
            produce(site.bootstrap, site.fast, wearing([time]))
            site.assert_undisturbed(daemon, wearing(range(time + 1)))
    assert (cuts, len(logged(logs, "serving the partition"))) == ([], 1)


async def test_a_late_copy_of_a_request_to_commit_cannot_commit_the_next_transaction(
    kafka_site, proxies, new_writer
):
    writer, held = await new_writer(), []
    released, answered = threading.Event(), threading.Event()

    def delay_the_first_end(request, is_answered):
        if (request, is_answered) == (END_TXN, False) and not held:
            held.append(threading.current_thread())
            proxies.cut()
            released.wait(PATIENCE)
        elif held == [threading.current_thread()]:
            answered.set()

    proxies.set_hook(delay_the_first_end)
    await writer.commit(commit_of(kafka_site, b"whole"), {})
    await writer._write(commit_of(kafka_site, b"half").output)
    released.set()
    await asyncio.to_thread(answered.wait, PATIENCE)
    await (await new_writer()).commit(commit_of(kafka_site, b"next"), {})
    assert await values_up_to(kafka_site, b"next") == [b"whole", b"next"]


async def values_up_to(site, last):
    def values():
        found = [message.value() for message in read_topic(site.bootstrap, site.topics.output)]
        return last in found and found

    return await asyncio.to_thread(wait_until, values, "the last commit")


async def test_a_retry_does_not_take_the_id_back_from_a_newer_owner(
    kafka_site, proxies, new_writer, monkeypatch
):
    stale, newer, cuts = await new_writer(), [], [proxies.cut]
    begin_epoch = stale._begin_epoch

    async def be_overtaken_first(request):
        newer.append(await new_writer())
        await begin_epoch(request)

    monkeypatch.setattr(stale, "_begin_epoch", be_overtaken_first)
    proxies.set_hook(lambda *seen: seen == (END_TXN, True) and cuts and cuts.pop()())
    with pytest.raises(errors.ProducerFenced):
        await stale.commit(commit_of(kafka_site, b"last"), {})
    await newer[0].commit(commit_of(kafka_site, b"next"), {})
    assert await values_up_to(kafka_site, b"next") == [b"last", b"next"]


def test_too_few_brokers_for_the_transaction_log_are_named(start_kafka, logs, prompt):
    site = Site(start_kafka(properties={"transaction.state.log.replication.factor": None}).bootstrap)
    with site.start() as daemon:
        site.assert_unserved(daemon, logs, "broker", "transaction.state.log.replication.factor")


@pytest.mark.parametrize("code", [-1, 9999])
def test_an_unknown_error_does_not_mean_that_there_are_no_transactions(site, logs, monkeypatch, code):
    send, codes = Client.send, [code, code]

    async def fail_at_first(client, node, request, *rest):
        response = await send(client, node, request, *rest)
        if isinstance(request, InitProducerIdRequest) and codes:
            response.error_code = codes.pop()
        return response

    monkeypatch.setattr(Client, "send", fail_at_first)
    create_topics(site.bootstrap, {site.fast: 1})
    produce(site.bootstrap, site.fast, wearing(range(3)))
    with site.start() as daemon:
        site.assert_undisturbed(daemon, wearing(range(3)))
    assert all("9999" in event["cause"] for event in logged(logs, "lost the broker"))
