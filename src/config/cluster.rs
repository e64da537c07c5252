//! `[cluster]`: the NATS servers through which several hubs act as one.

use std::num::NonZeroU8;

use async_nats::ServerAddr;
use serde::{Deserialize, Deserializer, de::Error};

use super::{FilePath, Problem, Secret, tls};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterConfig {
    pub nats_url: Option<NatsServers>,
    /// Keeps clusters that share their NATS servers apart.
    pub name: String,
    /// For people to tell the nodes by.
    pub node_name: Option<String>,
    pub replicas: Option<NonZeroU8>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    pub nkey_seed: Option<Secret>,
    pub credentials_file: Option<TextFile>,
    pub tls_ca_file: Option<TextFile>,
    pub tls_certificate_file: Option<TextFile>,
    pub tls_key_file: Option<TextFile>,
}

/// One URL, several with commas between them, or a list.
pub struct NatsServers(pub Vec<ServerAddr>);

/// What a file holds, which may be secret.
pub struct TextFile(pub Secret);

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            nats_url: None,
            name: "wirehub".into(),
            node_name: None,
            replicas: None,
            user: None,
            password: None,
            token: None,
            nkey_seed: None,
            credentials_file: None,
            tls_ca_file: None,
            tls_certificate_file: None,
            tls_key_file: None,
        }
    }
}

impl ClusterConfig {
    pub(super) fn check(&self) -> Result<(), Problem> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
        if !(1..=32).contains(&self.name.len()) || !self.name.bytes().all(is_plain) {
            return Err(Problem::new("cluster.name", "use 1 to 32 letters, digits and hyphens"));
        }
        if self.replicas.is_some_and(|count| count.get() > 5) {
            return Err(Problem::new("cluster.replicas", "JetStream keeps at most 5 copies"));
        }
        if self.user.is_some() != self.password.is_some() {
            let key = if self.user.is_some() { "cluster.user" } else { "cluster.password" };
            return Err(Problem::new(key, "user and password go together"));
        }
        self.nats_options().map(drop)
    }

    /// How to log in to NATS, and whom to trust.
    pub fn nats_options(&self) -> Result<async_nats::ConnectOptions, Problem> {
        let mut options = async_nats::ConnectOptions::new();
        // The library leaves a URL's login unused.
        let servers = self.nats_url.iter().flat_map(|servers| &servers.0);
        if let Some((server, user)) = servers.filter_map(|it| Some((it, it.username()?))).next() {
            let decoded =
                |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
            options = match server.password() {
                Some(password) => options.user_and_password(decoded(user), decoded(password)),
                None => options.token(decoded(user)),
            };
        }
        if let Some((user, password)) = self.user.as_ref().zip(self.password.as_ref()) {
            options = options.user_and_password(user.clone(), password.expose().into());
        }
        if let Some(token) = &self.token {
            options = options.token(token.expose().into());
        }
        if let Some(seed) = &self.nkey_seed {
            options = options.nkey(seed.expose().into());
        }
        if let Some(TextFile(credentials)) = &self.credentials_file {
            options = (options.credentials(&format!("{}\n", credentials.expose())))
                .map_err(|error| Problem::new("cluster.credentials_file", error.to_string()))?;
        }
        Ok(match self.tls()? {
            Some(tls) => options.tls_client_config(tls).require_tls(true),
            None => options,
        })
    }

    fn tls(&self) -> Result<Option<rustls::ClientConfig>, Problem> {
        let certificates = |key, TextFile(pem): &TextFile| {
            tls::certificates(pem.expose()).map_err(|cause| Problem::new(key, cause))
        };
        let identity = match (&self.tls_certificate_file, &self.tls_key_file) {
            (None, None) if self.tls_ca_file.is_none() => return Ok(None),
            (None, None) => None,
            (Some(chain), Some(TextFile(key))) => Some((
                certificates("cluster.tls_certificate_file", chain)?,
                tls::private_key(key.expose())
                    .map_err(|cause| Problem::new("cluster.tls_key_file", cause))?,
            )),
            (Some(_), None) => {
                return Err(Problem::new("cluster.tls_certificate_file", "set tls_key_file too"));
            }
            (None, Some(_)) => {
                return Err(Problem::new("cluster.tls_key_file", "set tls_certificate_file too"));
            }
        };
        let authorities =
            self.tls_ca_file.as_ref().map(|file| certificates("cluster.tls_ca_file", file));
        let builder = tls::client(authorities.transpose()?);
        match identity {
            Some((chain, key)) => (builder.with_client_auth_cert(chain, key).map(Some))
                .map_err(|error| Problem::new("cluster.tls_key_file", error.to_string())),
            None => Ok(Some(builder.with_no_client_auth())),
        }
    }
}

impl<'de> Deserialize<'de> for NatsServers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a URL or a list of URLs")]
        enum Written {
            One(String),
            Many(Vec<String>),
        }
        let text = match Written::deserialize(deserializer)? {
            Written::One(text) => text,
            Written::Many(list) => list.join(","),
        };
        // A URL may hold a password, so the error does not quote it.
        let parse = |url: &str| {
            (url.trim().parse::<ServerAddr>().ok())
                .filter(|server| matches!(server.scheme(), "nats" | "tls"))
                .filter(|server| {
                    server.clone().into_inner().host_str().is_some_and(|host| !host.is_empty())
                })
                .ok_or_else(|| Error::custom("expected URLs such as nats://127.0.0.1:4222"))
        };
        text.split(',').map(parse).collect::<Result<_, _>>().map(Self)
    }
}

impl<'de> Deserialize<'de> for TextFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = FilePath::deserialize(deserializer)?.read_text().map_err(Error::custom)?;
        Ok(Self(Secret::from(&*text)))
    }
}
