//! Which web pages may use the hub.

use serde::Deserialize;
use url::{Host, Url};
use wirehub_protocols::Refusal;

#[derive(Default)]
pub struct Origins {
    /// `None` allows pages from a loopback address.
    pub allowed: Option<Vec<AllowedOrigin>>,
    /// For a hub that is open to anyone who can reach it: a page could otherwise point its own
    /// name at 127.0.0.1, and so pass for the hub's own.
    pub loopback_host_only: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum AllowedOrigin {
    Any,
    /// As browsers send it: lower case, without a default port.
    Exactly(String),
}

impl Origins {
    /// Judges a request by its `Host` and `Origin` headers. Only browsers must send an origin.
    pub fn check(&self, host: Option<&str>, origin: Option<&str>) -> Result<(), Refusal> {
        let host = host.unwrap_or_default();
        if self.loopback_host_only && !is_loopback(&format!("http://{host}")) {
            let advice = "with no configuration the hub answers only to a loopback name";
            return Err(Refusal::Forbidden(format!("use the host name {host:?}: {advice}")));
        }
        let Some(origin) = origin else { return Ok(()) };
        let is_allowed = match &self.allowed {
            Some(allowed) => allowed.iter().any(|allowed| allowed.matches(origin)),
            None => is_loopback(origin),
        };
        if is_allowed || is_own_origin(origin, host) {
            return Ok(());
        }
        Err(Refusal::Forbidden(format!(
            "connect from the origin {origin:?}: it is not in server.allowed_origins"
        )))
    }
}

impl AllowedOrigin {
    fn matches(&self, origin: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Exactly(allowed) => allowed.eq_ignore_ascii_case(origin),
        }
    }
}

impl TryFrom<String> for AllowedOrigin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match Url::parse(&text) {
            _ if text == "*" => Ok(Self::Any),
            Ok(url) if url.has_host() && matches!(url.path(), "" | "/") && !text.contains('*') => {
                Ok(Self::Exactly(format!("{}://{}", url.scheme(), url.authority())))
            }
            _ => Err(format!(
                "{text:?} is not an origin such as \"https://app.example.com\", or \"*\""
            )),
        }
    }
}

/// Whether `origin` is the address in the `Host` header. Several native clients send that, under
/// either scheme, and some proxies write the default port out.
pub fn is_own_origin(origin: &str, host: &str) -> bool {
    let Some((scheme, authority)) = origin.split_once("://") else { return false };
    let default_port = if matches!(scheme, "https" | "wss") { ":443" } else { ":80" };
    let [ours, theirs] = [host, authority].map(|it| it.strip_suffix(default_port).unwrap_or(it));
    ours.eq_ignore_ascii_case(theirs)
}

fn is_loopback(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    })
}
