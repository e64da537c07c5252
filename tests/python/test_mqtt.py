"""MQTT 3.1, 3.1.1 and 5, with Eclipse Paho's client."""

import socket
import time
from queue import Queue

import pytest
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from conftest import PATIENCE

VERSIONS = [paho.MQTTv31, paho.MQTTv311, paho.MQTTv5]


def properties(packet_type, **values):
    made = Properties(packet_type)
    for name, value in values.items():
        setattr(made, name, value)
    return made


class Client:
    """A connected client whose calls wait for the hub's answer. Further keywords are CONNECT's properties."""

    def __init__(
        self,
        hub,
        client_id="",
        *,
        version=paho.MQTTv5,
        transport="tcp",
        clean=True,
        keepalive=60,
        will=None,
        manual_ack=False,
        **wishes,
    ):
        is_v5 = version == paho.MQTTv5
        self.paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if is_v5 else clean,
            protocol=version,
            transport=transport,
            reconnect_on_failure=False,
            manual_ack=manual_ack,
        )
        self.messages, self.answers, self.endings = Queue(), Queue(), Queue()
        self.paho.on_message = lambda _client, _data, message: self.messages.put(message)
        self.paho.on_connect = self.paho.on_subscribe = self.paho.on_unsubscribe = self.note_answer
        self.paho.on_disconnect = lambda _client, _data, _flags, code, _properties: self.endings.put(code)
        if will:
            self.paho.will_set(**will)
        extra = {"clean_start": clean, "properties": properties(PacketTypes.CONNECT, **wishes)} if is_v5 else {}
        self.paho.connect("127.0.0.1", hub.ports["mqtt" if transport == "tcp" else "http"], keepalive, **extra)
        self.paho.loop_start()
        flags, code, self.terms = self.answers.get(timeout=PATIENCE)
        assert code == 0
        self.session_present = flags.session_present

    def note_answer(self, _client, _data, *answer):
        self.answers.put(answer)

    def subscribe(self, *arguments, **keywords):
        self.paho.subscribe(*arguments, **keywords)
        return [code.value for code in self.answers.get(timeout=PATIENCE)[1]]

    def publish(self, *arguments, **keywords):
        self.paho.publish(*arguments, **keywords).wait_for_publish(PATIENCE)

    def take(self, count):
        return [self.messages.get(timeout=PATIENCE) for _ in range(count)]

    def texts(self, count):
        return [message.payload.decode() for message in self.take(count)]

    def disconnect(self, **wishes):
        self.paho.disconnect(properties=properties(PacketTypes.DISCONNECT, **wishes) if wishes else None)
        self.endings.get(timeout=PATIENCE)

    def drop(self):
        self.paho.socket().shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("transport", ["tcp", "websockets"])
@pytest.mark.parametrize("version", VERSIONS)
def test_each_qos_arrives_live_and_retained(hub, version, transport):
    client = Client(hub, "id", version=version, transport=transport)
    assert client.subscribe("a/+", 2) == [2]
    for qos in range(3):
        client.publish(f"a/{qos}", bytes([0, 255, qos]), qos, retain=True)
    for is_retained in [False, True]:
        found = sorted((it.topic, it.payload, it.qos, it.retain) for it in client.take(3))
        assert found == [(f"a/{qos}", bytes([0, 255, qos]), qos, is_retained) for qos in range(3)]
        client.subscribe("a/+", 2)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_session_outlives_the_hub(hub, version):
    session = {"version": version, "clean": False, "SessionExpiryInterval": 600}
    client = Client(hub, "id", manual_ack=True, **session)
    client.subscribe("a", 2)
    client.publish("a", "unacknowledged", 1)
    [original] = client.take(1)
    client.disconnect()
    Client(hub).publish("a", "queued", 2)

    hub.start()
    client = Client(hub, "id", **session)
    again, queued = client.take(2)
    assert client.session_present == (version != paho.MQTTv31)
    assert (again.payload, again.mid, again.dup) == (b"unacknowledged", original.mid, True)
    assert (queued.payload, queued.qos, queued.dup) == (b"queued", 2, False)


def test_disconnect_changes_when_a_session_expires(hub):
    def is_present_after(pause, at_connect, **at_disconnect):
        Client(hub, "id", SessionExpiryInterval=at_connect).disconnect(**at_disconnect)
        time.sleep(pause)
        return Client(hub, "id", clean=False).session_present

    assert not is_present_after(0, 0)
    assert is_present_after(0, 600)
    assert not is_present_after(0, 600, SessionExpiryInterval=0)
    assert is_present_after(1.1, 1, SessionExpiryInterval=600)
    assert not Client(hub, "id", clean=False).session_present


def test_a_session_that_expires_releases_its_will(hub):
    watcher = Client(hub)
    watcher.subscribe("wills", 1)
    delay = properties(PacketTypes.WILLMESSAGE, WillDelayInterval=600, UserProperty=("why", "dropped"))
    will = {"topic": "wills", "payload": "gone", "qos": 1, "properties": delay}
    mortal = Client(hub, "id", will=will, SessionExpiryInterval=1)
    started = time.monotonic()
    mortal.drop()
    [message] = watcher.take(1)
    assert time.monotonic() - started > 0.99
    assert (message.payload, message.properties.UserProperty) == (b"gone", [("why", "dropped")])
    assert not Client(hub, "id", clean=False).session_present


@pytest.mark.parametrize("version", VERSIONS)
def test_a_takeover_publishes_the_old_will_first(hub, version):
    watcher = Client(hub)
    watcher.subscribe("status")
    old = Client(hub, "id", version=version, will={"topic": "status", "payload": "offline"})
    Client(hub, "id", version=version).publish("status", "online")
    assert watcher.texts(2) == ["offline", "online"]
    assert old.endings.get(timeout=PATIENCE).is_failure


@pytest.mark.parametrize("expiry", [0, 600])
def test_receive_maximum_holds_messages_back(hub, expiry):
    client = Client(hub, "id", manual_ack=True, ReceiveMaximum=2, SessionExpiryInterval=expiry)
    client.subscribe("a", 1)
    publisher = Client(hub)
    for text in "123":
        publisher.publish("a", text, 1)
    first, _ = client.take(2)
    publisher.publish("a", "marker", 0)
    assert client.texts(1) == ["marker"]
    client.paho.ack(first.mid, 1)
    assert client.texts(1) == ["3"]


def test_properties_survive_the_disk(hub):
    client = Client(hub, "id", SessionExpiryInterval=600)
    options = SubscribeOptions(2, retainAsPublished=True)
    client.subscribe("a", options=options, properties=properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=9))
    client.disconnect()
    sent = {
        "PayloadFormatIndicator": 1,
        "ContentType": "text/plain",
        "ResponseTopic": "answers/v1.2",
        "CorrelationData": b"\0\xff",
        "UserProperty": [("k", "1"), ("event", "tick"), ("k", "2")],
    }
    Client(hub).publish("a", "é", 1, retain=True, properties=properties(PacketTypes.PUBLISH, **sent))

    hub.start()
    [message] = Client(hub, "id", clean=False).take(1)
    assert {name: getattr(message.properties, name) for name in sent} == sent
    assert (message.retain, message.properties.SubscriptionIdentifier) == (True, [9])


def test_a_group_shares_its_messages(hub):
    members = [Client(hub, name, version=version) for name, version in [("a", paho.MQTTv311), ("b", paho.MQTTv5)]]
    for member in members:
        assert member.subscribe("$share/workers/jobs/#", 1) == [1]
    for text in "1234":
        members[0].publish("jobs/x", text, 1)
    assert sorted(member.texts(2) for member in members) == [["1", "3"], ["2", "4"]]


def test_settings_cap_the_keep_alive_and_hide_reasons(hub):
    client = Client(hub, keepalive=120)
    assert not hasattr(client.terms, "ServerKeepAlive")
    assert client.subscribe("private-a") == [0x87]

    hub.start("max_keep_alive_seconds = 60\nhide_subscribe_reasons = true")
    client = Client(hub, keepalive=120)
    assert client.terms.ServerKeepAlive == 60
    assert client.subscribe("private-a") == [0x80]
