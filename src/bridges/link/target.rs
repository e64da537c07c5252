//! Where a link connects, with which headers, and the secrets that no report may repeat.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use url::Url;

use crate::{
    bridges::wire::MAX_FRAME_BYTES,
    config::{
        Problem, Secret,
        bridges::{BridgeConfig, Endpoint},
    },
    upstream::{
        rest::Http,
        socket::{self, Dial, Socket},
        supervisor::Failure,
    },
};

const SCHEMES: &[&str] = &["ws", "wss", "http", "https"];

/// Wiping a shorter value, such as a version, would only garble a report.
const MIN_SECRET_BYTES: usize = 6;

pub type Headers = BTreeMap<String, Secret>;

#[derive(Clone)]
pub struct Target {
    /// Of any of the [`SCHEMES`].
    pub url: Url,
    pub headers: HeaderMap,
    /// For a dialect with a login of its own.
    pub password: Option<String>,
    dial: Dial,
    secrets: Vec<String>,
}

impl Target {
    /// For a server that takes its credentials in HTTP headers.
    pub fn with_headers(
        config: &BridgeConfig,
        headers: &Headers,
        token: Option<&Secret>,
    ) -> Result<Self, Problem> {
        let endpoint = config.endpoint(SCHEMES, None)?;
        let authorization = match (token, &endpoint.login) {
            (Some(token), _) => Some(format!("Bearer {}", token.expose())),
            (None, Some(login)) if login.username.is_empty() => {
                Some(format!("Bearer {}", login.password))
            }
            (None, Some(login)) => {
                let pair = format!("{}:{}", login.username, login.password);
                Some(format!("Basic {}", BASE64_STANDARD.encode(pair)))
            }
            (None, None) => None,
        };
        let mut target = Self::from(endpoint);
        if let Some(value) = authorization {
            target
                .set_header(AUTHORIZATION.as_str(), &value)
                .map_err(|it| Problem::new("token", it))?;
        }
        for (name, value) in headers {
            let key = format!("headers.{name}");
            target.set_header(name, value.expose()).map_err(|cause| Problem::new(key, cause))?;
        }
        Ok(target)
    }

    pub fn new(config: &BridgeConfig, default: Option<&str>) -> Result<Self, Problem> {
        config.endpoint(SCHEMES, default).map(Self::from)
    }

    /// The address that a server has named, which gets none of the headers.
    pub fn redirected(&self, to: &str) -> Result<Self, Failure> {
        let url = Url::parse(to).ok().filter(|url| SCHEMES.contains(&url.scheme()));
        match url.filter(|url| is_secure(url) || !is_secure(&self.url)) {
            Some(url) => Ok(Self { url, headers: HeaderMap::new(), ..self.clone() }),
            None => {
                Err(Failure::new("the server named an address that is malformed, or without TLS"))
            }
        }
    }

    pub fn set_header(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        let name = HeaderName::try_from(name).map_err(|_| "this is not a header's name")?;
        let header = HeaderValue::try_from(value).ok().filter(|_| value.is_ascii());
        let mut header = header.ok_or("a header may hold only printable ASCII")?;
        header.set_sensitive(true);
        self.headers.insert(name, header);
        self.keep_secret(value.rsplit(' ').next().unwrap_or(value));
        Ok(())
    }

    pub fn keep_secret(&mut self, secret: &str) {
        self.secrets.extend((secret.len() >= MIN_SECRET_BYTES).then(|| secret.to_owned()));
    }

    /// Adds a segment to the path.
    pub fn descend(&mut self, segment: &str) {
        if let Ok(mut segments) = self.url.path_segments_mut() {
            segments.pop_if_empty().push(segment);
        }
    }

    /// Adds those of `pairs` that the query lacks.
    pub fn add_query(&mut self, pairs: &[(&str, &str)]) {
        for (name, value) in pairs {
            if !self.url.query_pairs().any(|(present, _)| present == *name) {
                self.url.query_pairs_mut().append_pair(name, value);
            }
        }
    }

    pub fn connect(&self) -> impl Future<Output = Result<Socket, Failure>> + Send + use<> {
        let url = with_scheme(&self.url, ["ws", "wss"]);
        let (headers, dial) = (self.headers.clone(), self.dial.clone());
        async move { socket::connect_with(&url, headers, MAX_FRAME_BYTES, &dial).await }
    }

    /// A client for the paths under `base`, which may be spelled as a WebSocket's address.
    pub fn http(&self, base: &Url) -> Http {
        Http::new(with_scheme(base, ["http", "https"]), self.dial.proxy.clone())
    }

    /// A server may quote what it was sent.
    pub fn wipe(&self, text: &str) -> String {
        self.secrets.iter().fold(text.into(), |text, secret| text.replace(secret, "<secret>"))
    }

    pub fn wipe_failure(&self, failure: Failure) -> Failure {
        Failure { reason: self.wipe(&failure.reason), ..failure }
    }
}

impl From<Endpoint> for Target {
    fn from(Endpoint { url, login, dial }: Endpoint) -> Self {
        let password = login.map(|login| login.password).filter(|password| !password.is_empty());
        let in_query = url.query_pairs().map(|(_, value)| value.into_owned());
        let secrets: Vec<_> = in_query.chain(password.clone()).collect();
        let mut target =
            Self { url, headers: HeaderMap::new(), password, dial, secrets: Vec::new() };
        secrets.iter().for_each(|secret| target.keep_secret(secret));
        target
    }
}

/// Reads the key `rest_url`. No error quotes it.
pub fn rest_url(text: &str) -> Result<Url, Problem> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| {
        Problem::new("rest_url", "expected a URL that starts with http:// or https://")
    })
}

fn is_secure(url: &Url) -> bool {
    matches!(url.scheme(), "wss" | "https")
}

fn with_scheme(url: &Url, [plain, secure]: [&str; 2]) -> Url {
    let mut changed = url.clone();
    // Any of the four schemes may become any other.
    _ = changed.set_scheme(if is_secure(url) { secure } else { plain });
    changed
}
