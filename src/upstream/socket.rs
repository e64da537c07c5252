//! Opening a WebSocket to another server, and putting its failures into words.

use std::{fmt::Display, time::Duration};

use tokio::{net::TcpStream, time::timeout};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, client_async_tls_with_config,
    tungstenite::{
        Error,
        client::IntoClientRequest,
        error::{CapacityError, ProtocolError},
        http::{HeaderMap, Response, StatusCode},
        protocol::{CloseFrame, WebSocketConfig},
    },
};
use url::Url;

use super::{
    proxy::{self, Proxy},
    rest::retry_after,
    supervisor::{Failure, Retry},
};

/// The longest frame that a venue may send.
pub const MAX_FRAME_BYTES: usize = 4 << 20;

const READ_BUFFER_BYTES: usize = 64 << 10;

const MINUTE: Duration = Duration::from_secs(60);

pub type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// How to reach a server.
#[derive(Debug, Clone, PartialEq)]
pub struct Dial {
    pub patience: Duration,
    pub proxy: Option<Proxy>,
}

pub async fn connect(url: &Url, dial: &Dial) -> Result<Socket, Failure> {
    connect_with(url, HeaderMap::new(), MAX_FRAME_BYTES, dial).await
}

/// A `wss` server's certificate is verified against the system's roots. No failure names the URL,
/// because any subscriber may read it.
pub async fn connect_with(
    url: &Url,
    headers: HeaderMap,
    max_frame_bytes: usize,
    dial: &Dial,
) -> Result<Socket, Failure> {
    let cannot = |cause: &dyn Display| Failure::new(format!("cannot connect: {cause:#}"));
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER_BYTES)
        .max_frame_size(Some(max_frame_bytes))
        .max_message_size(Some(max_frame_bytes));
    let connecting = async {
        let mut request = url.as_str().into_client_request().map_err(|cause| cannot(&cause))?;
        request.headers_mut().extend(headers);
        let (host, port) = (url.host_str().zip(url.port_or_known_default()))
            .ok_or_else(|| cannot(&"the URL has no host"))?;
        let stream = proxy::dial(host, port, dial.proxy.as_ref()).await;
        let stream = stream.map_err(|cause| cannot(&cause))?;
        match client_async_tls_with_config(request, stream, Some(config), None).await {
            Ok((socket, _)) => Ok(socket),
            Err(Error::Http(response)) => Err(refused(&response)),
            Err(Error::Io(cause)) => Err(cannot(&cause)),
            Err(cause) => Err(cannot(&cause)),
        }
    };
    let late = |_| cannot(&format!("no answer within {:?}", dial.patience));
    timeout(dial.patience, connecting).await.map_err(late)?
}

pub fn broken(error: Error) -> Failure {
    Failure::new(match error {
        Error::Capacity(CapacityError::MessageTooLong { max_size, .. }) => {
            format!("the server sent a frame of more than {max_size} bytes")
        }
        Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => {
            "the connection was cut".to_owned()
        }
        Error::Io(cause) => format!("the connection was cut: {cause}"),
        cause => format!("the connection failed: {cause}"),
    })
}

pub fn closed(frame: Option<CloseFrame>) -> Failure {
    Failure::new(match frame {
        Some(CloseFrame { code, reason }) => {
            format!("the server closed the connection with {code} {:?}", reason.as_str())
        }
        None => "the server closed the connection".to_owned(),
    })
}

fn refused<Body>(response: &Response<Body>) -> Failure {
    let (meaning, usual_wait) = match response.status() {
        StatusCode::TOO_MANY_REQUESTS => ("too many requests from this address", MINUTE),
        StatusCode::IM_A_TEAPOT => ("this address is banned for a while", 2 * MINUTE),
        StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS => {
            ("it does not serve this country", 15 * MINUTE)
        }
        other => (other.canonical_reason().unwrap_or("an unknown status"), Duration::ZERO),
    };
    let wait = retry_after(response.headers()).unwrap_or(usual_wait);
    let code = response.status().as_u16();
    Failure {
        retry: if matches!(code, 418 | 429) {
            Retry::Limited(wait)
        } else {
            Retry::NotBefore(wait)
        },
        ..Failure::new(format!("the server answered HTTP {code}: {meaning}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upstream::supervisor::LONGEST_WAIT;

    #[test]
    fn a_refusal_waits_as_long_as_it_was_told_within_reason() {
        for (status, retry_after, wait) in [
            (429, "7", Duration::from_secs(7)),
            (429, "soon", MINUTE),
            (418, "18446744073709551615", LONGEST_WAIT),
            (451, "", 15 * MINUTE),
            (502, "", Duration::ZERO),
        ] {
            let response = Response::builder().status(status).header("retry-after", retry_after);
            assert_eq!(refused(&response.body(()).unwrap()).retry.asked(), wait);
        }
    }
}
