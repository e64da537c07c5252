"""The rest of a hub's day: a book's follower, presence, an administrator, and reloads."""

import hmac
import itertools
import json
import urllib.request
from functools import partial

import websocket
from hub import PATIENCE, Fault
from run import Run

ROOM = "presence-room"
ADMIN_LISTS = ["connections", "connections?order=backlog", "closes", "channels", "feeds", "bridges", "tables", "nodes"]
POLLED = ["/", "/metrics", "/readyz", *(f"/api/admin/{name}" for name in ADMIN_LISTS)]


def start(run: Run) -> None:
    for work in (book, presence, administrator, reloads):
        run.start(work.__name__, partial(work, run))


def book(run: Run) -> None:
    url, seq = run.hub.url("http", "/api/subscribe?channel=venue.book.madeup"), None
    with urllib.request.urlopen(url, timeout=PATIENCE) as stream:
        for line in stream:
            if not run.seconds_left():
                break
            if line.startswith(b"data:"):
                change = json.loads(line[5:])["data"]
                if change["type"] == "delta":
                    if change["seq"] - 1 != seq:
                        raise Fault(f"delta {change['seq']} followed {seq}")
                    run.checked["deltas of a book"] += 1
                seq = change.get("seq")
    if run.seconds_left() or not run.checked["deltas of a book"]:
        raise Fault("its stream ended early, or had no delta")


def presence(run: Run) -> None:
    """One member stays, and must see each of the others come and go, once."""
    host = join(run, "host")
    for guest in map(str, itertools.count()):
        if not run.goes_on_after(0.2):
            break
        join(run, guest).close()
        for event in ("member_added", "member_removed"):
            if (user := expect(host, f"pusher_internal:{event}")["user_id"]) != guest:
                raise Fault(f"{event} named {user} in place of {guest}")
        run.checked["members who came and went"] += 1
    host.close()


def join(run: Run, user: str) -> websocket.WebSocket:
    url = run.hub.url("ws", "/app/app-key?protocol=7")
    socket = websocket.create_connection(url, timeout=PATIENCE, suppress_origin=True)
    socket_id = expect(socket, "pusher:connection_established")["socket_id"]
    member = json.dumps({"user_id": user})
    signature = hmac.new(b"app-secret", f"{socket_id}:{ROOM}:{member}".encode(), "sha256").hexdigest()
    data = {"channel": ROOM, "auth": f"app-key:{signature}", "channel_data": member}
    socket.send(json.dumps({"event": "pusher:subscribe", "data": data}))
    expect(socket, "pusher_internal:subscription_succeeded")
    return socket


def expect(socket: websocket.WebSocket, event: str) -> dict[str, object]:
    while (frame := json.loads(socket.recv()))["event"] == "pusher:ping":
        socket.send(json.dumps({"event": "pusher:pong", "data": {}}))
    if frame["event"] != event:
        raise Fault(f"got {frame} in place of {event}")
    return json.loads(frame["data"])


def administrator(run: Run) -> None:
    headers = {"Authorization": f"Bearer {run.hub.admin_token}"}
    for path in itertools.cycle(POLLED):
        if not run.goes_on_after(0.2):
            break
        request = urllib.request.Request(run.hub.url("http", path), headers=headers)
        with urllib.request.urlopen(request, timeout=PATIENCE) as answer:
            answer.read()
        run.checked["requests of an administrator"] += 1


def reloads(run: Run) -> None:
    while run.goes_on_after(20):
        run.hub.reload()
        run.checked["reloads"] += 1
