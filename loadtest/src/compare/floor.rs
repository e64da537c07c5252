//! The floor: a server that does nothing for a subscriber but one blocking `write()`.
//!
//! It speaks the `bare` protocol, with one subscription a connection. It has no queues and no
//! event loop, so one stalled subscriber stalls everyone: it is a yardstick, not a server to use.

use std::{
    collections::HashMap,
    convert::Infallible,
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use anyhow::{Context, Result, anyhow, bail};
use bytes::BytesMut;
use socket2::SockRef;
use wirehub_protocols::{
    FrameKind,
    websocket::{Decoder, Incoming, write_message},
};

const READ_BYTES: usize = 2 << 20;

#[derive(Default)]
struct Channel {
    subscribers: Vec<TcpStream>,
    /// The frames from the current read.
    run: Vec<u8>,
}

type Channels = Mutex<HashMap<Vec<u8>, Channel, foldhash::fast::RandomState>>;

pub fn serve(address: SocketAddr) -> Result<Infallible> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    SockRef::from(&listener).listen(4096)?;
    println!("listening on ws://{}", listener.local_addr()?);
    let channels = Arc::<Channels>::default();
    loop {
        let (socket, channels) = (listener.accept()?.0, channels.clone());
        thread::spawn(move || converse(socket, &channels));
    }
}

/// Ends when the client subscribes, so that only publishers keep a thread.
fn converse(socket: TcpStream, channels: &Channels) -> Result<()> {
    socket.set_nodelay(true)?;
    tungstenite::accept(&socket).map_err(|error| anyhow!("{error}"))?;
    let (mut decoder, mut input) = (Decoder::new(32 << 20, false), BytesMut::new());
    let mut buffer = vec![0; 4096];
    loop {
        let length = (&socket).read(&mut buffer)?;
        if length == 0 {
            return Ok(());
        }
        input.extend_from_slice(&buffer[..length]);
        let mut channels = channels.lock().expect("nothing panics under this lock");
        while let Some(incoming) =
            decoder.decode(&mut input).map_err(|error| anyhow!("{error:?}"))?
        {
            let Incoming::Message(_, message) = incoming else { continue };
            let mut words = message.splitn(3, |byte| *byte == b' ');
            match (words.next(), words.next(), words.next()) {
                (Some(b"pub"), Some(name), Some(payload)) => {
                    if let Some(channel) = channels.get_mut(name) {
                        write_message(FrameKind::Text, payload, &mut channel.run);
                    }
                }
                (Some(b"sub"), Some(name), None) => {
                    (&socket).write_all(b"\x81\x02ok")?;
                    channels.entry(name.into()).or_default().subscribers.push(socket);
                    return Ok(());
                }
                _ => bail!("not the bare protocol"),
            }
        }
        for Channel { subscribers, run } in
            channels.values_mut().filter(|channel| !channel.run.is_empty())
        {
            subscribers.retain_mut(|subscriber| subscriber.write_all(run).is_ok());
            run.clear();
        }
        buffer.resize(READ_BYTES, 0);
    }
}
