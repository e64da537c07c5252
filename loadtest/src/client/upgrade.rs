//! The WebSocket opening handshake.

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tungstenite::handshake::derive_accept_key;
use url::Position;

use super::{Target, quoted, target::Stream};
use crate::dialect::Protocol;

const MAX_RESPONSE_BYTES: usize = 64 * 1024;

/// Returns what the server sent after its response.
pub async fn upgrade(
    stream: &mut dyn Stream,
    target: &Target,
    protocol: Protocol,
) -> Result<Vec<u8>> {
    let key = BASE64_STANDARD.encode(rand::random::<[u8; 16]>());
    stream.write_all(request(target, protocol, &key).as_bytes()).await?;
    stream.flush().await?;

    let mut received = Vec::with_capacity(512);
    loop {
        let read = stream.read_buf(&mut received).await.context("the upgrade got no answer")?;
        ensure!(read > 0, "the server hung up during the upgrade");
        ensure!(received.len() <= MAX_RESPONSE_BYTES, "the answer to the upgrade is too long");
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        let Ok(parsed) = response.parse(&received) else {
            bail!("the server does not speak HTTP: {}", quoted(&received));
        };
        if let httparse::Status::Complete(length) = parsed {
            let rest = &received[length..];
            check(&response, rest, &key, target.options.deflate)?;
            return Ok(rest.to_vec());
        }
    }
}

fn request(target: &Target, protocol: Protocol, key: &str) -> String {
    let url = target.url_for(protocol);
    let mut request = format!(
        "GET {} HTTP/1.1\r\nHost: {}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n",
        &url[Position::BeforePath..Position::AfterQuery],
        &url[Position::BeforeHost..Position::AfterPort],
    );
    let options = &target.options;
    if let Some(name) = protocol.subprotocol() {
        request += &format!("Sec-WebSocket-Protocol: {name}\r\n");
    }
    if options.deflate {
        request += "Sec-WebSocket-Extensions: permessage-deflate; server_no_context_takeover; \
                    client_no_context_takeover\r\n";
    }
    if let Some(token) = &options.token
        && protocol.takes_bearer(options)
    {
        request += &format!("Authorization: Bearer {token}\r\n");
    }
    request + "\r\n"
}

fn check(response: &httparse::Response, body: &[u8], key: &str, deflate: bool) -> Result<()> {
    let header = |name: &str| {
        let found = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        found.and_then(|header| str::from_utf8(header.value).ok()).unwrap_or_default()
    };
    let status = response.code.unwrap_or_default();
    ensure!(status == 101, "the server refused the upgrade with HTTP {status}: {}", quoted(body));
    ensure!(
        header("Sec-WebSocket-Accept") == derive_accept_key(key.as_bytes()),
        "the server's Sec-WebSocket-Accept is wrong"
    );
    ensure!(
        !deflate || header("Sec-WebSocket-Extensions").contains("server_no_context_takeover"),
        "the server declined permessage-deflate without context takeover"
    );
    Ok(())
}
