//! `wirehub health`: a probe for where there is no HTTP client, such as a small image.

use std::time::Duration;

use reqwest::Method;

use super::remote::RemoteHub;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Health {
    /// Ask only whether it is running (/healthz), not whether it is ready (/readyz)
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    hub: RemoteHub,
}

impl Health {
    #[tokio::main(flavor = "current_thread")]
    pub async fn run(self) -> anyhow::Result<()> {
        let (path, answer) = if self.live { ("healthz", "live") } else { ("readyz", "ready") };
        let request = self.hub.request(Method::GET, self.hub.url.join(path)?)?;
        self.hub.send(request.timeout(PATIENCE)).await?;
        println!("{answer}");
        Ok(())
    }
}
