//! The header of HAProxy's PROXY protocol, versions 1 and 2.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use tokio::io::{AsyncRead, AsyncReadExt};

const BINARY_SIGNATURE: [u8; 12] = *b"\r\n\r\n\0\r\nQUIT\n";
const MAX_LINE_BYTES: usize = 107;

/// The client's address, or `None` where the proxy speaks for itself. Nothing past the header is read.
pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<SocketAddr>> {
    let mut start = [0; BINARY_SIGNATURE.len()];
    stream.read_exact(&mut start).await?;
    let source = if start == BINARY_SIGNATURE {
        let (command, family) = (stream.read_u8().await?, stream.read_u8().await?);
        let mut body = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut body).await?;
        binary(command, family, &body)
    } else {
        let mut line = start.to_vec();
        while line.starts_with(b"PROXY ") && !line.ends_with(b"\n") && line.len() < MAX_LINE_BYTES {
            line.push(stream.read_u8().await?);
        }
        text(&line)
    };
    source.ok_or_else(|| io::Error::other("a trusted proxy sent no valid PROXY header"))
}

fn text(line: &[u8]) -> Option<Option<SocketAddr>> {
    let fields = str::from_utf8(line).ok()?.strip_prefix("PROXY ")?.strip_suffix("\r\n")?;
    match fields.split(' ').collect::<Vec<_>>()[..] {
        ["UNKNOWN", ..] => Some(None),
        ["TCP4" | "TCP6", source, _, port, _] => {
            Some(Some(SocketAddr::new(source.parse().ok()?, port.parse().ok()?)))
        }
        _ => None,
    }
}

fn binary(command: u8, family: u8, body: &[u8]) -> Option<Option<SocketAddr>> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    let (address, ports) = match (command, family >> 4) {
        (PROXY, 1) => (IpAddr::from(*body.first_chunk::<4>()?), body.get(8..12)?),
        (PROXY, 2) => (IpAddr::from(*body.first_chunk::<16>()?), body.get(32..36)?),
        // An unspecified family, or a Unix socket.
        (LOCAL, _) | (PROXY, 0 | 3) => return Some(None),
        _ => return None,
    };
    Some(Some(SocketAddr::new(address, u16::from_be_bytes(*ports.first_chunk()?))))
}
