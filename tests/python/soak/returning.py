"""Numbered messages on a durable channel, and three consumers that keep leaving and coming back for them."""

import json
import time
import urllib.request
from collections.abc import Callable
from functools import partial

import paho.mqtt.client as mqtt
import stomp
from hub import PATIENCE, Fault, wait_for
from run import Run

CHANNEL = "durable.numbers"
TOPIC = CHANNEL.replace(".", "/")
LAST = "last"
MESSAGES_A_VISIT = 60
SECONDS_AWAY = 1


class Tally:
    """One consumer's messages, which must be 1, 2, 3 and so on, and then `LAST`."""

    def __init__(self, run: Run, name: str) -> None:
        self.run = run
        self.name = name
        self.count = 0
        self.is_ready = False
        self.is_complete = False

    def hear(self, text: str) -> None:
        self.count += 1
        number, _, mark = text.partition(" ")
        if int(number) != self.count:
            self.run.faults.append(f"{self.name}: got {number} in place of {self.count}")
        self.run.checked[f"messages to {self.name}"] += 1
        self.is_complete = mark == LAST

    def visit_over(self) -> Callable[[], bool]:
        """Notes that the consumer is subscribed, and gives the test of whether it should leave again."""
        self.is_ready = True
        self.run.checked[f"visits of {self.name}"] += 1
        goal = self.count + MESSAGES_A_VISIT
        return lambda: self.count >= goal or self.is_complete or bool(self.run.faults)

    def comes_back(self) -> bool:
        time.sleep(SECONDS_AWAY)
        return not self.is_complete and not self.run.faults


def start(run: Run) -> None:
    consumers = {"a lasting session": session, "a work queue": worker, "a resumed event stream": event_stream}
    tallies = [Tally(run, name) for name in consumers]
    for tally in tallies:
        run.start(tally.name, partial(consumers[tally.name], run, tally))
    run.start("the publisher of numbers", partial(publish, run, tallies))


def publish(run: Run, tallies: list[Tally]) -> None:
    wait_for(lambda: all(tally.is_ready for tally in tallies), "the consumers")
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
    client.connect("127.0.0.1", run.hub.ports["mqtt"])
    client.loop_start()
    number = 1
    while run.goes_on_after(0.05):
        client.publish(TOPIC, str(number), qos=2)
        number += 1
    client.publish(TOPIC, f"{number} {LAST}", qos=2).wait_for_publish(PATIENCE)
    client.disconnect()


def session(run: Run, tally: Tally) -> None:
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "returning", clean_session=False, reconnect_on_failure=False)
    client.on_message = lambda _client, _data, message: tally.hear(message.payload.decode())
    confirmations = []
    client.on_subscribe = lambda *suback: confirmations.append(suback)
    while tally.comes_back():
        client.connect("127.0.0.1", run.hub.ports["mqtt"])
        client.loop_start()
        if not confirmations:
            client.subscribe(TOPIC, qos=2)
        wait_for(lambda: confirmations, "SUBACK")
        wait_for(tally.visit_over(), "messages")
        client.disconnect()
        client.loop_stop()


class Worker(stomp.ConnectionListener):
    def __init__(self, connection: stomp.Connection12, tally: Tally) -> None:
        self.connection = connection
        self.tally = tally
        self.is_leaving: Callable[[], bool] = lambda: False
        self.is_subscribed = False

    def on_receipt(self, _frame: stomp.utils.Frame) -> None:
        self.is_subscribed = True

    def on_message(self, frame: stomp.utils.Frame) -> None:
        # What comes as it leaves stays unacknowledged, and so must come again.
        if not self.is_leaving():
            self.connection.ack(frame.headers["ack"])
            self.tally.hear(frame.body)


def worker(run: Run, tally: Tally) -> None:
    while tally.comes_back():
        connection = stomp.Connection12([("127.0.0.1", run.hub.ports["stomp"])])
        listener = Worker(connection, tally)
        connection.set_listener("worker", listener)
        connection.connect(wait=True)
        connection.subscribe(f"/queue/{CHANNEL}", "jobs", ack="client-individual", receipt="subscribed")
        wait_for(partial(getattr, listener, "is_subscribed"), "RECEIPT")
        listener.is_leaving = tally.visit_over()
        wait_for(listener.is_leaving, "messages")
        connection.disconnect()
        wait_for(lambda connection=connection: not connection.is_connected(), "the end of the connection")


def event_stream(run: Run, tally: Tally) -> None:
    headers = {}
    while tally.comes_back():
        request = urllib.request.Request(run.hub.url("http", f"/api/subscribe?channel={CHANNEL}"), headers=headers)
        with urllib.request.urlopen(request, timeout=PATIENCE) as stream:
            is_over = tally.visit_over()
            for line in stream:
                if line.startswith(b"data:"):
                    event = json.loads(line[5:])
                    if "offset" not in event:
                        raise Fault(f"got {event}")
                    headers = {"Last-Event-ID": f"{event['epoch']}-{event['offset']}"}
                    tally.hear(event["data"])
                if is_over():
                    break
            else:
                raise Fault("the hub ended it")
