//! The signature that every request carries.

use md5::{Digest, Md5};

use super::Request;
use crate::pusher::{App, signature::Secret};

/// The query string that signs a request which has no parameters of its own.
/// `path` is all of it, such as `/apps/app-id/events`.
pub fn sign_request(
    key: &str,
    secret: &str,
    method: &str,
    path: &str,
    body: &[u8],
    unix_seconds: u64,
) -> String {
    let md5 = md5_hex(body);
    let query =
        format!("auth_key={key}&auth_timestamp={unix_seconds}&auth_version=1.0&body_md5={md5}");
    let signature = Secret::new(secret).sign(&signed_text(method, path, &query));
    format!("{query}&auth_signature={signature}")
}

pub(super) fn verify(request: &Request, app: &App, unix_seconds: u64) -> Result<(), String> {
    let required = |name| request.parameter(name).ok_or_else(|| format!("{name} is missing"));
    if required("auth_key")? != app.settings().key {
        return Err("auth_key is not this app's key".into());
    }
    if required("auth_version")? != "1.0" {
        return Err("auth_version must be 1.0".into());
    }
    let window = app.limits().replay_window_seconds;
    let timestamp = required("auth_timestamp")?.parse::<u64>();
    if !timestamp.is_ok_and(|timestamp| timestamp.abs_diff(unix_seconds) <= window.into()) {
        return Err(format!("auth_timestamp must be within {window} seconds of {unix_seconds}"));
    }
    let has_md5 = !request.body.is_empty() || request.parameter("body_md5").is_some();
    if has_md5 && !required("body_md5")?.eq_ignore_ascii_case(&md5_hex(request.body)) {
        return Err("body_md5 is not the MD5 of the body".into());
    }

    let (signature, query) = (required("auth_signature")?, sorted_query(request));
    let signs = |path| app.secret.has_signed(&signed_text(request.method, path, &query), signature);
    // Some SDKs sign the path before their HTTP library escapes it.
    if signs(request.path) || signs(&format!("/apps/{}/{}", app.settings().id, request.route)) {
        return Ok(());
    }
    let text = signed_text(request.method, request.path, &query).concat();
    Err(format!("invalid auth_signature: expected the hex HMAC-SHA256 of {text:?}"))
}

fn signed_text<'a>(method: &'a str, path: &'a str, query: &'a str) -> [&'a str; 5] {
    [method, "\n", path, "\n", query]
}

fn sorted_query(request: &Request) -> String {
    let lowered = request.query.iter().map(|(key, value)| (key.to_ascii_lowercase(), value));
    let mut pairs: Vec<_> = lowered.filter(|(key, _)| key != "auth_signature").collect();
    pairs.sort();
    pairs.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join("&")
}

fn md5_hex(body: &[u8]) -> String {
    hex::encode(Md5::digest(body))
}
