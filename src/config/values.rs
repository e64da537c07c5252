//! The kinds of value that are checked as they are read, so that an error has a key and a line.

use std::{
    cell::RefCell,
    fmt,
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    ops::Deref,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Deserializer, de::Error};
use url::Url;

use super::text;
use crate::access::Key;

thread_local! {
    /// The folder of the file that is being read. serde has no other way to pass it down.
    pub(super) static BASE_FOLDER: RefCell<PathBuf> = RefCell::default();
}

/// An address to listen on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(pub SocketAddr);

/// A path, which if relative is taken from the configuration file's folder. `~` is the home folder.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "PathBuf")]
pub struct FilePath(PathBuf);

/// Text that must reach no log or error.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

/// Public keys in PEM, or the path of a file that holds them.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct TokenKeys(pub Vec<Key>);

/// It may hold a password or a token, so it has no `Debug` and is in no error.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct HttpUrl(pub Url);

impl Default for Address {
    fn default() -> Self {
        Self((Ipv4Addr::LOCALHOST, 8080).into())
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // Where a name has both kinds of address, more clients try IPv4.
        let resolved = text
            .to_socket_addrs()
            .ok()
            .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
        resolved
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an address such as \"127.0.0.1:8080\""))
    }
}

impl FilePath {
    /// The error names the file, unless that name is a key's own text, given in place of its path.
    pub(super) fn read_text(&self) -> Result<String, String> {
        text::read(self).map_err(|cause| {
            let name = self.display().to_string();
            // PEM's dashes, as they are and in base64.
            if ["-----", "LS0tLS1", "\n"].iter().any(|mark| name.contains(mark)) {
                return "expected the path of a file, and not what the file holds".into();
            }
            format!("cannot read {name}: {cause}")
        })
    }
}

impl From<PathBuf> for FilePath {
    fn from(path: PathBuf) -> Self {
        let at_home =
            path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        Self(at_home.unwrap_or_else(|| BASE_FOLDER.with_borrow(|folder| folder.join(path))))
    }
}

impl Deref for FilePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Secret {
    fn from(secret: &str) -> Self {
        Self(text::bare(secret).to_owned())
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would quote the value.
        let text = String::deserialize(deserializer)
            .map_err(|_| Error::custom("expected a string in quotes"))?;
        match Self::from(&*text) {
            secret if secret.0.is_empty() => Err(Error::custom("the secret is empty")),
            // What a variable's other bytes have become.
            secret if secret.0.contains(char::REPLACEMENT_CHARACTER) => {
                Err(Error::custom("the secret is not UTF-8 text: was its file saved as UTF-16?"))
            }
            secret => Ok(secret),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl TryFrom<String> for TokenKeys {
    type Error = String;

    fn try_from(value: String) -> Result<Self, String> {
        let pem = if value.contains("-----BEGIN") {
            // A variable often has its line breaks written out.
            value.replace("\\n", "\n")
        } else {
            FilePath::from(PathBuf::from(value)).read_text()?
        };
        Ok(Self(Key::all_in_pem(&pem)?))
    }
}

impl TryFrom<String> for HttpUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or("not an http or https URL")
    }
}
