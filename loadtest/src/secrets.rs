//! Keeps credentials out of reports and errors, though a server may repeat them in its own words.

use std::{cmp::Reverse, sync::OnceLock};

use crate::options::ServerOptions;

/// A query's shorter values, such as the 7 of `protocol=7`, would blot out ordinary text.
const SHORTEST_IN_QUERY: usize = 8;

static SECRETS: OnceLock<Vec<String>> = OnceLock::new();

/// The Pusher secret is not among them, because it is never sent.
pub fn remember(options: &ServerOptions) {
    let mut secrets = Vec::new();
    for url in options.urls() {
        let pairs = url.query().unwrap_or_default().split('&');
        secrets.extend(pairs.filter_map(|pair| Some(pair.split_once('=')?.1.to_owned())));
        secrets.extend(url.query_pairs().map(|(_, decoded)| decoded.into_owned()));
    }
    secrets.retain(|value| value.len() >= SHORTEST_IN_QUERY);
    secrets.extend(options.token.clone().filter(|token| !token.is_empty()));
    // One may be a part of another.
    secrets.sort_by_key(|secret| Reverse(secret.len()));
    _ = SECRETS.set(secrets);
}

pub fn hidden(text: &str) -> String {
    let secrets = SECRETS.get().into_iter().flatten();
    secrets.fold(text.into(), |text: String, secret| text.replace(secret, "[hidden]"))
}
