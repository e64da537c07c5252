//! Fuzzing what the bridges read. See [`crate::fuzzing`].

use bytes::{Bytes, BytesMut};
use wirehub_protocols::stomp::client::Codec;

use super::{Classic, CometBft, Dialect, Discord, Pusher, SignalR, WebSocket, Wire};
#[cfg(feature = "amqp1")]
pub use crate::bridges::amqp1::fuzzing::amqp1;
use crate::{
    bridges::{Bridge, Buffer},
    config::bridges::BridgeConfig,
    fuzzing::{assert_json, pieces, with_hub},
    upstream::status::Status,
};

/// A bridge's `kind`, then frames from the other side. Nothing connects to anything.
pub fn bridges(input: &[u8]) {
    let mut frames = pieces(input);
    match frames.next().unwrap_or_default() {
        b"websocket" => read::<WebSocket>("channel_field = 'arg.channel'", frames),
        b"pusher" => read::<Pusher>("subscribe = ['news']", frames),
        b"signalr" => read::<SignalR>("invoke = [{ method = 'Join' }]", frames),
        b"signalr-classic" => read::<Classic>("hub = 'h'\ninflate = true", frames),
        b"discord" => read::<Discord>("token = 't'\nintents = ['GUILDS']", frames),
        b"cometbft" => read::<CometBft>("subscribe = ['NewBlock']", frames),
        b"stomp" => {
            let (mut codec, mut unread) = (Codec::default(), BytesMut::new());
            _ = frames.try_for_each(|frame| {
                unread.extend_from_slice(frame);
                std::iter::from_fn(|| codec.read(&mut unread, 4096).transpose())
                    .try_for_each(|read| read.map(drop))
            });
        }
        _ => {}
    }
}

fn read<'a, D: Dialect>(settings: &str, frames: impl Iterator<Item = &'a [u8]>) {
    let config = format!("name = 'b'\nkind = ''\nurl = 'ws://127.0.0.1:1/app/key'\n{settings}");
    let config: BridgeConfig = toml::from_str(&config).expect("the table is valid");
    let mut dialect = D::new(&config).unwrap_or_else(|problem| panic!("{}", problem.cause));
    with_hub(async |core| {
        let status = Status::new(&config.name, core.broker.clone()).expect("the name is valid");
        let buffer = Buffer::new(core, &config).expect("the rules are valid");
        let mut wire = Wire::new(Bridge::open(core, &config, buffer, status, false));
        dialect.start(&mut wire);
        for frame in frames {
            if dialect.receive(Bytes::copy_from_slice(frame), &mut wire).is_err() {
                break;
            }
        }
        let marked =
            wire.heard.iter().filter(|it| it.content_type.as_deref() == Some("application/json"));
        marked.for_each(|message| assert_json(&message.payload));
    });
}
