//! The data folder: its lock, and files that appear whole or not at all.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use redb::backends::FileBackend;

use super::{Record, format, journal::Change, writer};
use crate::clock;

pub const STORE: &str = "wirehub.redb";
const DRAFT: &str = "wirehub.redb.draft";
const LOCK: &str = "wirehub.lock";
const DRAFT_COMMIT_BYTES: usize = 8 * 1024 * 1024;

/// A data folder that no other wirehub has open.
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

/// A whole store that is not yet the folder's. It is removed unless it becomes so.
pub struct Draft(PathBuf);

impl Folder {
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let path = std::path::absolute(path)?;
        let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(&path).context("cannot make the folder")?;
        missing.into_iter().try_for_each(sync_parent)?;
        let lock = private().open(path.join(LOCK)).context("cannot write in the folder")?;
        Self::lock(path, lock)
    }

    /// A folder that has a store. It need not be writable.
    pub fn existing(path: &Path) -> anyhow::Result<Self> {
        if !path.join(STORE).try_exists()? {
            bail!("it has no {STORE}");
        }
        let lock = path.join(LOCK);
        Self::lock(path.into(), private().open(&lock).or_else(|_| File::open(&lock))?)
    }

    pub fn has_store(&self) -> io::Result<bool> {
        self.path.join(STORE).try_exists()
    }

    pub fn backend(&self) -> io::Result<FileBackend> {
        File::options().read(true).write(true).open(self.path.join(STORE)).map(FileBackend::new)
    }

    pub fn read_only_backend(&self) -> io::Result<FileBackend> {
        File::open(self.path.join(STORE)).map(FileBackend::new)
    }

    pub fn draft_store(
        &self,
        records: impl Iterator<Item = anyhow::Result<Record>>,
    ) -> anyhow::Result<Draft> {
        let draft = Draft(self.path.join(DRAFT));
        let database = format::create(FileBackend::new(create_private(&draft.0)?))?;
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for record in records {
            let (key, value) = record?;
            bytes += size_of::<Change>() + key.len() + value.len();
            changes.push(Change::Put(key, value));
            if bytes > DRAFT_COMMIT_BYTES {
                writer::commit(&database, &std::mem::take(&mut changes))?;
                bytes = 0;
            }
        }
        writer::commit(&database, &changes)?;
        database.close()?;
        Ok(draft)
    }

    /// Makes `draft` the store. Returns the new name of the one that was there, if one was.
    pub fn put_store(&self, draft: Draft) -> io::Result<Option<PathBuf>> {
        let store = self.path.join(STORE);
        let aside = self.path.join(format!("{STORE}.replaced-{}", clock::unix_millis()));
        let aside = self.has_store()?.then_some(aside);
        if let Some(aside) = &aside {
            // With a link, the folder is at no moment without a store.
            fs::hard_link(&store, aside).or_else(|_| fs::rename(&store, aside))?;
        }
        replace_file(&draft.0, &store)?;
        Ok(aside)
    }

    fn lock(path: PathBuf, file: File) -> anyhow::Result<Self> {
        match file.try_lock() {
            Ok(()) => Ok(Self { path, _lock: file }),
            Err(TryLockError::WouldBlock) => bail!("it is in use by another wirehub"),
            Err(TryLockError::Error(error)) => Err(error).context("cannot lock the folder"),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// A new file that only its owner can read, in place of any that a crash has left.
pub fn create_private(path: &Path) -> io::Result<File> {
    _ = fs::remove_file(path);
    private().create_new(true).open(path)
}

/// Renames a synced file, and syncs the new name.
pub fn replace_file(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    sync_parent(&std::path::absolute(to)?)
}

fn private() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).create(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Only on Unix can a folder be opened, or does it need to be.
fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().filter(|_| cfg!(unix)).map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}
