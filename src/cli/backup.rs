//! `wirehub backup` and `wirehub restore`.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use reqwest::Method;

use super::remote::RemoteHub;
use crate::{
    config::Config,
    store::{self, backup},
};

#[derive(clap::Args)]
pub struct Backup {
    /// The file to write
    file: PathBuf,
    /// Write over the file if it exists
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    hub: RemoteHub,
    #[command(flatten)]
    stopped: StoppedHub,
}

#[derive(clap::Args)]
pub struct Restore {
    /// A file that `wirehub backup` wrote
    file: PathBuf,
    /// Set aside the store that the folder has
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    stopped: StoppedHub,
}

#[derive(clap::Args)]
struct StoppedHub {
    /// A stopped hub's configuration file, which names its folder
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A stopped hub's folder
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
}

impl Backup {
    pub fn run(self) -> anyhow::Result<()> {
        let name = self.file.display();
        ensure!(
            self.replace || !self.file.try_exists()?,
            "{name} exists: add --replace to write over it"
        );
        let partial = self.file.with_added_extension("partial");
        let count = self.write(&partial).inspect_err(|_| drop(fs::remove_file(&partial)))?;
        println!("saved {count} records in {name}");
        Ok(())
    }

    /// The file gets its name only once it is synced and has been read back.
    fn write(&self, partial: &Path) -> anyhow::Result<u64> {
        let cannot_write = || format!("cannot write {}", self.file.display());
        let mut out = store::create_private(partial).with_context(cannot_write)?;
        match self.stopped.folder()? {
            Some(folder) => backup::of_folder(&folder, &mut out)
                .context("cannot back up a folder (for a running hub, use --url)")?,
            None => self.download(&mut out)?,
        }
        out.sync_all().with_context(cannot_write)?;
        let count = backup::verify(partial).context("what arrived cannot be restored")?;
        store::replace_file(partial, &self.file).with_context(cannot_write)?;
        Ok(count)
    }

    #[tokio::main(flavor = "current_thread")]
    async fn download(&self, out: &mut File) -> anyhow::Result<()> {
        let hub = &self.hub;
        let mut response = hub.send(hub.request(Method::GET, hub.url.join("api/backup")?)?).await?;
        while let Some(piece) =
            response.chunk().await.map_err(reqwest::Error::without_url).context("lost the hub")?
        {
            out.write_all(&piece)
                .with_context(|| format!("cannot write {}", self.file.display()))?;
        }
        Ok(())
    }
}

impl Restore {
    pub fn run(self) -> anyhow::Result<()> {
        let folder =
            self.stopped.folder()?.context("name the hub's folder, with --data-dir or --config")?;
        let count = backup::verify(&self.file)
            .with_context(|| format!("cannot restore {}", self.file.display()))?;
        let aside = backup::restore(&self.file, &folder, self.replace)
            .with_context(|| format!("cannot restore into {}", folder.display()))?;
        println!("restored {count} records into {}", folder.display());
        if let Some(aside) = aside {
            println!("the store that was there is now {}", aside.display());
        }
        Ok(())
    }
}

impl StoppedHub {
    fn folder(&self) -> anyhow::Result<Option<PathBuf>> {
        let (None, Some(file)) = (&self.data_dir, &self.config) else {
            return Ok(self.data_dir.clone());
        };
        Ok(Config::load(Some(file), Vec::new())?.server.data_dir.map(|path| path.to_path_buf()))
    }
}
