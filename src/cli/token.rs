//! `wirehub token`.

use std::path::PathBuf;

use anyhow::Context;
use wirehub_protocols::{NameError, Pattern};

use crate::{
    access::{Claims, Names},
    clock,
    config::Config,
};

#[derive(clap::Args)]
pub struct Token {
    /// The hub's configuration file
    #[arg(short, long, value_name = "FILE", env = "WIREHUB_CONFIG")]
    config: Option<PathBuf>,
    /// Who the token is for
    #[arg(long, value_name = "NAME")]
    sub: String,
    /// Channels that it may hear; repeat for more
    #[arg(long, value_name = "PATTERN", value_parser = checked)]
    subscribe: Vec<String>,
    /// Channels that it may publish on; repeat for more
    #[arg(long, value_name = "PATTERN", value_parser = checked)]
    publish: Vec<String>,
    /// Methods that it may call; repeat for more
    #[arg(long, value_name = "PATTERN", value_parser = checked)]
    call: Vec<String>,
    /// Add the claim `admin: true`
    #[arg(long)]
    admin: bool,
    /// Its `jti`, by which auth.deny.token_ids can name it
    #[arg(long, value_name = "TEXT")]
    id: Option<String>,
    /// How long it lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    ttl: u32,
}

impl Token {
    pub fn run(self) -> anyhow::Result<()> {
        let Self { config, sub, subscribe, publish, call, admin, id, ttl } = self;
        let config = Config::load(config.as_deref(), Vec::new())?;
        let auth = &config.auth;
        let secret = auth
            .jwt_secret
            .as_ref()
            .context("the configuration has no auth.jwt_secret to sign with")?;
        let first = |names: &Option<Names>| names.as_ref()?.as_slice().first().cloned();
        let now = clock::unix_millis();
        let claims = Claims {
            sub,
            exp: Some((now.div_ceil(1000) + u64::from(ttl)).into()),
            iat: Some((now / 1000).into()),
            nbf: None,
            iss: first(&auth.issuer),
            aud: first(&auth.audience).map(Names::One),
            jti: id,
            subscribe,
            publish,
            call,
            admin,
        };
        println!("{}", claims.sign(secret.expose())?);
        Ok(())
    }
}

fn checked(pattern: &str) -> Result<String, NameError> {
    Pattern::parse(pattern).map(|_| pattern.to_owned())
}
