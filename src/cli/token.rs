//! `wirehub token`.

use std::path::PathBuf;

use anyhow::Context;
use wirehub_protocols::{NameError, Pattern};

use crate::{access::Claims, clock, config::Config};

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
    /// How long it lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    ttl: u32,
}

impl Token {
    pub fn run(self) -> anyhow::Result<()> {
        let Self { config, sub, subscribe, publish, call, admin, ttl } = self;
        let config = Config::load(config.as_deref(), Vec::new())?;
        let secret = config
            .auth
            .jwt_secret
            .context("the configuration has no auth.jwt_secret to sign with")?;
        let exp = Some((clock::unix_millis().div_ceil(1000) + u64::from(ttl)).into());
        println!("{}", Claims { sub, exp, subscribe, publish, call, admin }.sign(secret.expose())?);
        Ok(())
    }
}

fn checked(pattern: &str) -> Result<String, NameError> {
    Pattern::parse(pattern).map(|_| pattern.to_owned())
}
