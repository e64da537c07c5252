//! Opening a WebSocket to another server, and putting its failures into words.

use std::time::Duration;

use tokio::{net::TcpStream, time::timeout};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async_with_config,
    tungstenite::{
        Error,
        error::{CapacityError, ProtocolError},
        http::{Response, StatusCode, header::RETRY_AFTER},
        protocol::{CloseFrame, WebSocketConfig},
    },
};
use url::Url;

use crate::feeds::{
    intake::{BATCH_BYTES, MAX_FRAME_BYTES},
    supervisor::{Failure, Retry},
};

const MINUTE: Duration = Duration::from_secs(60);

/// Binance's longest ban.
const LONGEST_WAIT: Duration = Duration::from_hours(72);

pub type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// A `wss` server's certificate is verified against the system's roots. No failure names the URL,
/// because any subscriber may read it.
pub async fn connect(url: &Url, patience: Duration) -> Result<Socket, Failure> {
    let config = WebSocketConfig::default()
        .read_buffer_size(BATCH_BYTES)
        .max_frame_size(Some(MAX_FRAME_BYTES))
        .max_message_size(Some(MAX_FRAME_BYTES));
    let disable_nagle = true;
    let connecting = connect_async_with_config(url.as_str(), Some(config), disable_nagle);
    match timeout(patience, connecting).await {
        Ok(Ok((socket, _))) => Ok(socket),
        Ok(Err(Error::Http(response))) => Err(refused(&response)),
        Ok(Err(Error::Io(cause))) => Err(Failure::new(format!("cannot connect: {cause}"))),
        Ok(Err(cause)) => Err(Failure::new(format!("cannot connect: {cause}"))),
        Err(_) => Err(Failure::new(format!("cannot connect: no answer within {patience:?}"))),
    }
}

pub fn broken(error: Error) -> Failure {
    Failure::new(match error {
        Error::Capacity(CapacityError::MessageTooLong { max_size, .. }) => {
            format!("the venue sent a frame of more than {max_size} bytes")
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
            format!("the venue closed the connection with {code} {:?}", reason.as_str())
        }
        None => "the venue closed the connection".to_owned(),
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
    let asked = response
        .headers()
        .get(RETRY_AFTER)
        .and_then(|value| value.to_str().ok()?.parse().ok().map(Duration::from_secs));
    let code = response.status().as_u16();
    Failure {
        retry: Retry::NotBefore(asked.unwrap_or(usual_wait).min(LONGEST_WAIT)),
        ..Failure::new(format!("the venue answered HTTP {code}: {meaning}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_waits_as_long_as_it_was_told_within_reason() {
        for (status, retry_after, wait) in [
            (429, "7", Duration::from_secs(7)),
            (429, "soon", MINUTE),
            (418, "18446744073709551615", LONGEST_WAIT),
            (451, "", 15 * MINUTE),
            (502, "", Duration::ZERO),
        ] {
            let response = Response::builder().status(status).header(RETRY_AFTER, retry_after);
            assert_eq!(refused(&response.body(()).unwrap()).retry, Retry::NotBefore(wait));
        }
    }
}
