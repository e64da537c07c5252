"""STOMP 1.0, 1.1 and 1.2, with stomp.py."""

from queue import Queue

import pytest
import stomp

from conftest import PATIENCE

JOBS = "/queue/jobs"
VERSIONS = [stomp.Connection10, stomp.Connection11, stomp.Connection12]


class Client(stomp.ConnectionListener):
    """A connected client. `confirmed` calls one of its methods and waits for the receipt."""

    def __init__(self, hub, kind=stomp.Connection12, headers=None, **options):
        self.messages, self.receipts, self.errors, self.beats = Queue(), Queue(), Queue(), Queue()
        self.on_message, self.on_receipt, self.on_error = self.messages.put, self.receipts.put, self.errors.put
        self.on_heartbeat = lambda: self.beats.put(None)
        self.stomp = kind([("127.0.0.1", hub.ports["http" if "ws_path" in options else "stomp"])], **options)
        self.stomp.set_listener("test", self)
        self.stomp.connect(wait=True, headers=headers)

    def confirmed(self, method, *arguments, **keywords):
        result = getattr(self.stomp, method)(*arguments, receipt="r", **keywords)
        assert self.receipts.get(timeout=PATIENCE).headers["receipt-id"] == "r"
        return result

    def subscribe(self, destination, **keywords):
        self.confirmed("subscribe", destination, id="s", **keywords)

    def settle(self, method, message, **keywords):
        if isinstance(self.stomp, stomp.Connection12):
            self.confirmed(method, message.headers["ack"], **keywords)
        elif isinstance(self.stomp, stomp.Connection11):
            self.confirmed(method, message.headers["message-id"], "s", **keywords)
        else:
            self.confirmed(method, message.headers["message-id"], **keywords)

    def take(self, count):
        return [self.messages.get(timeout=PATIENCE) for _ in range(count)]

    def marked(self, count):
        return [(it.body, "redelivered" in it.headers) for it in self.take(count)]


@pytest.mark.parametrize("kind", VERSIONS)
def test_a_topic_carries_bytes_and_headers(hub, kind):
    client = Client(hub, kind, auto_decode=False)
    client.subscribe("/topic/a.*")
    client.stomp.send("/topic/a.b", b"\0\xff\n", headers={"mine": "a:b"})
    [message] = client.take(1)
    assert (message.body, message.headers["destination"], message.headers["mine"]) == (b"\0\xff\n", "/topic/a.b", "a:b")


@pytest.mark.parametrize("kind", VERSIONS)
def test_what_is_not_acknowledged_outlives_the_hub(hub, kind):
    client = Client(hub, kind)
    for text in "123":
        client.confirmed("send", JOBS, text, persistent="true")
    client.subscribe(JOBS, ack="client")
    client.settle("ack", client.take(3)[1])

    hub.start()
    client = Client(hub, kind)
    client.subscribe(JOBS)
    assert client.marked(1) == [("3", True)]


@pytest.mark.parametrize("kind", VERSIONS[1:])
def test_nack_returns_a_message_within_the_prefetch(hub, kind):
    client = Client(hub, kind)
    client.subscribe(JOBS, ack="client-individual", headers={"activemq.prefetchSize": "1"})
    for text in "12":
        client.confirmed("send", JOBS, text)
    client.settle("nack", client.take(1)[0])
    [again] = client.take(1)
    assert (again.body, again.headers["redelivered"]) == ("1", "true")
    client.settle("ack", again)
    assert client.marked(1) == [("2", False)]


@pytest.mark.parametrize("kind", VERSIONS)
def test_a_transaction_takes_effect_whole_or_not_at_all(hub, kind):
    client = Client(hub, kind)
    client.confirmed("send", JOBS, "job")
    client.subscribe(JOBS, ack="client")
    [job] = client.take(1)
    for ending in ["abort", "commit"]:
        transaction = client.confirmed("begin")
        client.settle("ack", job, transaction=transaction)
        client.stomp.send(JOBS, ending, transaction=transaction)
        client.confirmed(ending, transaction)
    assert client.marked(1) == [("commit", False)]
    client.confirmed("unsubscribe", id="s")
    client.subscribe(JOBS)
    assert client.marked(1) == [("commit", True)]


def test_a_durable_subscription_in_activemqs_words(hub):
    def subscriber(client_id):
        client = Client(hub, headers={"client-id": client_id})
        client.subscribe("/topic/news", headers={"activemq.subscriptionName": "news"})
        return client

    subscriber("one").confirmed("unsubscribe", id="s")
    other = subscriber("other")
    other.confirmed("send", "/topic/news", "missed", persistent="true")
    assert other.marked(1) == [("missed", False)]

    hub.start()
    assert subscriber("one").marked(1) == [("missed", False)]


def test_a_temporary_queue_brings_the_reply(hub):
    asker, responder = Client(hub), Client(hub)
    responder.subscribe(JOBS)
    asker.stomp.send(JOBS, "ping", headers={"reply-to": "/temp-queue/mine"})
    responder.stomp.send(responder.take(1)[0].headers["reply-to"], "pong")
    [reply] = asker.take(1)
    assert (reply.body, reply.headers["subscription"]) == ("pong", "/temp-queue/mine")


def test_heart_beats_come_and_a_refusal_says_why(hub):
    client = Client(hub, heartbeats=(0, 1000), heart_beat_receive_scale=PATIENCE)
    client.beats.get(timeout=PATIENCE)
    client.stomp.send("/queue/private-a", "")
    assert "not allowed to publish" in client.errors.get(timeout=PATIENCE).headers["message"]


def test_a_queue_over_websocket(hub):
    client = Client(hub, stomp.WSStompConnection, ws_path="/stomp")
    client.confirmed("send", JOBS, "job")
    client.subscribe(JOBS)
    assert client.marked(1) == [("job", False)]
