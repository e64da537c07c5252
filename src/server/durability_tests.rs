//! That no acknowledgement comes before its sync, from the socket to the disk. Killing the process
//! cannot show this, since the page cache outlives it.

use std::{net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::Server;
use crate::{core::Core, store::test_disk::TestDisk};

const CONFIG: &str = r##"
    server.listen = "127.0.0.1:0"
    mqtt.tcp_listen = "127.0.0.1:0"
    stomp.tcp_listen = "127.0.0.1:0"
    auth.anonymous = { subscribe = ["#"], publish = ["#"] }
    channels = [{ match = "durable", durable = true }]
"##;
const PAYLOAD: &str = "precious";
const PATIENCE: Duration = Duration::from_secs(60);

const WAYS: [Way; 3] = [Way::Mqtt, Way::Stomp, Way::Http];
const STORED: [Kept; 4] = [Kept::History, Kept::Retained, Kept::Queue, Kept::Session];

#[derive(Debug, Clone, Copy)]
enum Way {
    Mqtt,
    Stomp,
    Http,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kept {
    Not,
    History,
    Retained,
    Queue,
    Session,
}

struct Hub {
    disk: TestDisk,
    server: Server,
}

struct Peer {
    socket: TcpStream,
    heard: Vec<u8>,
}

#[tokio::test]
async fn an_acknowledgement_waits_for_the_sync_and_plain_traffic_does_not() {
    for (way, kept) in cases() {
        let hub = Hub::start(TestDisk::default(), kept).await;
        let stall = hub.disk.stall();
        let mut publisher = hub.publish(way, kept).await;
        stall.reached().await;
        assert!(hub.publish(way, Kept::Not).await.hears(way.acknowledgement()).await);
        assert!(!publisher.has_heard(way.acknowledgement()), "{way:?} {kept:?}");
        assert!(!hub.survives_power_cut(kept).await, "{way:?} {kept:?}");

        drop(stall);
        assert!(publisher.hears(way.acknowledgement()).await, "{way:?} {kept:?}");
        assert!(hub.survives_power_cut(kept).await, "{way:?} {kept:?}");
    }
}

#[tokio::test]
async fn a_failed_sync_is_never_acknowledged_and_plain_traffic_goes_on() {
    for (way, kept) in cases() {
        let hub = Hub::start(TestDisk::default(), kept).await;
        assert!(hub.get("/readyz").await.hears(b"200 OK").await);
        hub.disk.fail();
        // The first meets the failure, and the second is refused at the door.
        for _ in 0..2 {
            let mut publisher = hub.publish(way, kept).await;
            assert!(!publisher.hears(way.acknowledgement()).await, "{way:?} {kept:?}");
            // MQTT 3.1.1 can only hang up.
            assert!(matches!(way, Way::Mqtt) || publisher.has_heard(b"cannot write to its disk"));
        }
        assert!(hub.get("/readyz").await.hears(b"503 Service Unavailable").await);
        assert!(hub.publish(way, Kept::Not).await.hears(way.acknowledgement()).await);
    }
}

#[tokio::test]
async fn a_subscriber_gets_no_offset_that_a_power_cut_could_give_again() {
    let hub = Hub::start(TestDisk::default(), Kept::History).await;
    let mut subscriber = hub.get("/api/subscribe?channel=durable&channel=plain").await;
    assert!(subscriber.hears(b"200 OK").await);
    let stall = hub.disk.stall();
    let _publisher = hub.publish(Way::Http, Kept::History).await;
    stall.reached().await;
    let _marker = hub.publish(Way::Http, Kept::Not).await;
    assert!(subscriber.hears(br#""channel":"plain""#).await);
    assert!(!subscriber.has_heard(b"offset"));
    assert!(!hub.get("/api/history?channel=durable").await.hears(PAYLOAD.as_bytes()).await);

    drop(stall);
    assert!(subscriber.hears(br#""offset":1"#).await);
}

#[tokio::test]
async fn a_session_that_resumes_gets_a_message_that_was_waiting_for_the_disk_once() {
    let hub = Hub::start(TestDisk::default(), Kept::History).await;
    // MQTT 5, with a session expiry of a minute.
    let connect =
        [&mqtt_string("MQTT")[..], b"\x05\0\0\0\x05\x11\0\0\0\x3c", &mqtt_string("device")];
    let mut device = hub.mqtt(&[mqtt_packet(0x10, &connect.concat())]).await;
    assert!(device.hears(b"\x20").await);
    let stall = hub.disk.stall();
    let _publisher = hub.publish(Way::Http, Kept::History).await;
    stall.reached().await;

    let since = [&b"\x26"[..], &mqtt_string("since"), &mqtt_string("0-0")].concat();
    let subscribe = [&[0, 1, since.len() as u8][..], &since, &mqtt_string("durable"), b"\x01"];
    device.socket.write_all(&mqtt_packet(0x82, &subscribe.concat())).await.unwrap();
    assert!(hub.publish(Way::Http, Kept::Not).await.hears(b"200 OK").await);
    let _later = hub.stomp("SEND\ndestination:/topic/durable\nreceipt:7\n\nmarker\0").await;
    drop(stall);
    assert!(device.hears(b"marker").await);
    let heard = String::from_utf8_lossy(&device.heard);
    assert_eq!(
        heard.split("marker").map(|part| part.matches(PAYLOAD).count()).collect::<Vec<_>>(),
        [1, 0]
    );
}

/// Each way of publishing each thing that the hub must store.
fn cases() -> impl Iterator<Item = (Way, Kept)> {
    WAYS.into_iter().flat_map(|way| STORED.map(|kept| (way, kept)))
}

impl Hub {
    fn open(disk: TestDisk) -> Self {
        let core = Core::with_store(toml::from_str(CONFIG).unwrap(), disk.store()).unwrap();
        Self { disk, server: Server::start(&core).unwrap() }
    }

    /// With the queue or the session that `kept` needs, and nobody connected to it.
    async fn start(disk: TestDisk, kept: Kept) -> Self {
        let hub = Self::open(disk);
        match kept {
            Kept::Queue => {
                let mut consumer =
                    hub.stomp("SUBSCRIBE\nid:0\ndestination:/queue/jobs\nreceipt:7\n\n\0").await;
                assert!(consumer.hears(b"RECEIPT").await);
            }
            Kept::Session => {
                let subscribe = [&b"\0\x01"[..], &mqtt_string(kept.channel()), b"\x01"].concat();
                let mut device =
                    hub.mqtt(&[mqtt_connect("device", false), mqtt_packet(0x82, &subscribe)]).await;
                assert!(device.hears(b"\x90\x03\0\x01\x01").await);
            }
            _ => return hub,
        }
        // A restart leaves no write on its way that a test could take for its own.
        let hub = Self::open(hub.disk.after_power_cut());
        let store = &hub.server.core.broker.store;
        let mut writes = store.writes();
        writes.then(drop);
        let ticket = writes.ticket();
        drop(writes);
        store.synced(ticket).await.unwrap();
        hub
    }

    async fn publish(&self, way: Way, kept: Kept) -> Peer {
        let (channel, retain) = (kept.channel(), kept == Kept::Retained);
        match way {
            Way::Mqtt => {
                let body = [&mqtt_string(channel)[..], b"\0\x07", PAYLOAD.as_bytes()].concat();
                self.mqtt(&[mqtt_connect("", true), mqtt_packet(0x32 | u8::from(retain), &body)])
                    .await
            }
            Way::Stomp => {
                let header = match kept {
                    Kept::Retained => "retain:true\n",
                    Kept::Queue => "persistent:true\n",
                    _ => "",
                };
                let destination = kept.destination();

                self.stomp(&format!(
                    "SEND\ndestination:{destination}\n{header}receipt:7\n\n{PAYLOAD}\0"
                ))
                .await
            }
            Way::Http => {
                let body =
                    format!(r#"{{"channel":"{channel}","data":"{PAYLOAD}","retain":{retain}}}"#);
                self.http("POST /api/publish", &body).await
            }
        }
    }

    /// Whether a hub on what is synced now would have the message for a subscriber.
    async fn survives_power_cut(&self, kept: Kept) -> bool {
        let (hub, destination) = (Self::open(self.disk.after_power_cut()), kept.destination());
        let marker = format!("SEND\ndestination:{destination}\nreceipt:7\n\nmarker\0");
        let mut subscriber = if kept == Kept::Session {
            assert!(hub.stomp(&marker).await.hears(b"RECEIPT").await);
            hub.mqtt(&[mqtt_connect("device", false)]).await
        } else {
            let since = if kept == Kept::History { "since:0-0\n" } else { "" };
            hub.stomp(&format!("SUBSCRIBE\nid:0\ndestination:{destination}\n{since}\n\0{marker}"))
                .await
        };
        assert!(subscriber.hears(b"marker").await);
        subscriber.has_heard(PAYLOAD.as_bytes())
    }

    async fn mqtt(&self, packets: &[Vec<u8>]) -> Peer {
        Peer::sending(self.server.native[0].1, &packets.concat()).await
    }

    async fn stomp(&self, frames: &str) -> Peer {
        let frames = format!("CONNECT\naccept-version:1.2\nhost:hub\n\n\0{frames}");
        Peer::sending(self.server.native[1].1, frames.as_bytes()).await
    }

    async fn get(&self, path: &str) -> Peer {
        self.http(&format!("GET {path}"), "").await
    }

    async fn http(&self, request: &str, body: &str) -> Peer {
        let headers =
            format!("Host: localhost\r\nConnection: close\r\nContent-Length: {}", body.len());
        let request = format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n{body}");
        Peer::sending(self.server.address, request.as_bytes()).await
    }
}

impl Way {
    fn acknowledgement(self) -> &'static [u8] {
        match self {
            Self::Mqtt => b"\x40\x02\0\x07",
            Self::Stomp => b"RECEIPT\n",
            Self::Http => b"200 OK",
        }
    }
}

impl Kept {
    fn channel(self) -> &'static str {
        match self {
            Self::Not | Self::Retained => "plain",
            Self::History => "durable",
            Self::Queue => "jobs",
            Self::Session => "commands",
        }
    }

    fn destination(self) -> String {
        format!("/{}/{}", if self == Self::Queue { "queue" } else { "topic" }, self.channel())
    }
}

impl Peer {
    async fn sending(address: SocketAddr, bytes: &[u8]) -> Self {
        let mut socket = TcpStream::connect(address).await.unwrap();
        socket.write_all(bytes).await.unwrap();
        Self { socket, heard: Vec::new() }
    }

    /// Waits until `bytes` have come, or the hub has hung up without them.
    async fn hears(&mut self, bytes: &[u8]) -> bool {
        while !self.has_heard(bytes) {
            let read = tokio::time::timeout(PATIENCE, self.socket.read_buf(&mut self.heard)).await;
            if !matches!(read.expect("the hub should answer or hang up"), Ok(1..)) {
                return false;
            }
        }
        true
    }

    fn has_heard(&mut self, bytes: &[u8]) -> bool {
        while let Ok(1..) = self.socket.try_read_buf(&mut self.heard) {}
        self.heard.windows(bytes.len()).any(|window| window == bytes)
    }
}

fn mqtt_connect(client_id: &str, is_clean: bool) -> Vec<u8> {
    let flags = [4, u8::from(is_clean) << 1, 0, 0];
    mqtt_packet(0x10, &[&mqtt_string("MQTT")[..], &flags, &mqtt_string(client_id)].concat())
}

fn mqtt_packet(first_byte: u8, body: &[u8]) -> Vec<u8> {
    [&[first_byte, body.len() as u8], body].concat()
}

fn mqtt_string(text: &str) -> Vec<u8> {
    [&[0, text.len() as u8], text.as_bytes()].concat()
}
