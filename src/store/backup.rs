//! Backups: every record of one commit, as a gzip file.
//!
//! Inside are [`MAGIC`], the store's format, each key and value after its length, and an empty key.
//! gzip's checksum covers it all.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};

use super::{Folder, Record, Store, format};

const MAGIC: &[u8] = b"wirehub backup\n";
const PIECE_BYTES: usize = 64 * 1024;

/// The pieces of a backup file, made as they are asked for.
pub struct Backup {
    records: Box<dyn Iterator<Item = Result<Record, redb::Error>> + Send>,
    /// `None` after the last piece.
    encoder: Option<GzEncoder<Vec<u8>>>,
}

/// Writes the backup of a stopped hub's folder, and changes nothing there.
pub fn of_folder(path: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let open = || {
        let folder = Folder::existing(path)?;
        anyhow::Ok((format::inspect(folder.read_only_backend()?)?, folder))
    };
    let (database, _folder) =
        open().with_context(|| format!("cannot open the store in {}", path.display()))?;
    Backup::new(super::scan(&database, &[], &[])?)?
        .try_for_each(|piece| Ok(out.write_all(&piece?)?))
}

/// Reads all of a backup, and returns how many records it has.
pub fn verify(file: &Path) -> anyhow::Result<u64> {
    read(File::open(file)?)?.try_fold(0, |count, record| record.map(|_| count + 1))
}

/// Makes the backup `file` the store in the folder `path`. Returns where an earlier one now is.
pub fn restore(file: &Path, path: &Path, may_replace: bool) -> anyhow::Result<Option<PathBuf>> {
    let folder = Folder::create(path)?;
    if folder.has_store()? && !may_replace {
        bail!("it already has a store: add --replace to set that one aside");
    }
    Ok(folder.put_store(folder.draft_store(read(File::open(file)?)?)?)?)
}

impl Backup {
    /// All that is synced now, whatever is committed while it is being read.
    pub fn of(store: &Store) -> anyhow::Result<Self> {
        Self::new(store.scan(&[], &[])?)
    }

    fn new(
        records: impl Iterator<Item = Result<Record, redb::Error>> + Send + 'static,
    ) -> anyhow::Result<Self> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&[MAGIC, &format::FORMAT.to_be_bytes()].concat())?;
        Ok(Self { records: Box::new(records), encoder: Some(encoder) })
    }

    fn piece(&mut self, mut encoder: GzEncoder<Vec<u8>>) -> anyhow::Result<Vec<u8>> {
        let mut plain = Vec::new();
        while encoder.get_ref().is_empty() {
            while plain.len() < PIECE_BYTES {
                let Some((key, value)) = self.records.next().transpose()? else {
                    write_field(&[], &mut plain);
                    encoder.write_all(&plain)?;
                    return Ok(encoder.finish()?);
                };
                write_field(&key, &mut plain);
                write_field(&value, &mut plain);
            }
            encoder.write_all(&plain)?;
            plain.clear();
        }
        Ok(std::mem::take(self.encoder.insert(encoder).get_mut()))
    }
}

impl Iterator for Backup {
    type Item = anyhow::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.encoder.take().map(|encoder| self.piece(encoder))
    }
}

type Input<R> = BufReader<GzDecoder<BufReader<R>>>;

/// The records of a backup. Damage may only show after the last.
pub fn read(file: impl Read) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Record>>> {
    let mut input = BufReader::new(GzDecoder::new(BufReader::new(file)));
    let magic = read_array::<{ MAGIC.len() }>(&mut input);
    ensure!(magic.is_ok_and(|magic| magic == MAGIC), "it is not a wirehub backup");
    format::check(u64::from_be_bytes(read_array(&mut input).map_err(damaged)?))?;
    Ok(std::iter::from_fn(move || read_record(&mut input).map_err(damaged).transpose()))
}

fn read_record(input: &mut Input<impl Read>) -> io::Result<Option<Record>> {
    let key = read_field(input)?;
    if !key.is_empty() {
        return Ok(Some((key, read_field(input)?)));
    }
    // Reading on to gzip's end is what compares the checksum.
    if input.fill_buf()?.is_empty() && input.get_mut().get_mut().fill_buf()?.is_empty() {
        Ok(None)
    } else {
        Err(io::Error::other("there is more after its end"))
    }
}

fn write_field(bytes: &[u8], out: &mut Vec<u8>) {
    // redb holds no key or value of 4 GiB.
    out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
    out.extend_from_slice(bytes);
}

fn read_field(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let length = u32::from_be_bytes(read_array(input)?) as usize;
    // The length may be damaged, so room is made only for what comes.
    let mut bytes = Vec::with_capacity(length.min(PIECE_BYTES));
    input.take(length as u64).read_to_end(&mut bytes)?;
    if bytes.len() == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

fn read_array<const LENGTH: usize>(input: &mut impl Read) -> io::Result<[u8; LENGTH]> {
    let mut bytes = [0; LENGTH];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn damaged(cause: io::Error) -> anyhow::Error {
    anyhow!("it is damaged or cut short ({cause})")
}
