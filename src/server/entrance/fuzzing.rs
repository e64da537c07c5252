//! Fuzzing what a proxy says of a client. See [`crate::fuzzing`].

use axum::http::{HeaderMap, HeaderValue};
use futures_util::FutureExt;

use super::{Proxies, forwarded, proxy_header};

/// A PROXY header, which must end where it says, and the same bytes as `X-Forwarded-For`.
pub fn proxy(input: &[u8]) {
    let read = |bytes: &mut &[u8]| proxy_header::read(bytes).now_or_never()?.ok();
    let mut rest = input;
    if let Some(source) = read(&mut rest) {
        let header = &input[..input.len() - rest.len()];
        assert_eq!(read(&mut &*header), Some(source));
        assert_eq!(read(&mut &header[..header.len() - 1]), None);
    }

    let proxies: Proxies = toml::from_str("trusted = ['10.0.0.0/8']").expect("it is valid");
    let mut headers = HeaderMap::new();
    for line in input.split(|byte| *byte == b'\n').flat_map(HeaderValue::from_bytes) {
        headers.append("x-forwarded-for", line);
    }
    let (proxy, stranger) = (([10, 0, 0, 1], 1).into(), ([192, 0, 2, 1], 1).into());
    forwarded::sender(&proxies, proxy, &headers);
    assert_eq!(forwarded::sender(&proxies, stranger, &headers), stranger);
}
