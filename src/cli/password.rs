//! `wirehub hash-password`.

use std::io::IsTerminal;

use anyhow::ensure;

use crate::{access::HashedPassword, config::text};

/// The password is read, never an argument, which other users of the machine could see.
pub fn run() -> anyhow::Result<()> {
    let line = if std::io::stdin().is_terminal() {
        rpassword::prompt_password("Password: ")?
    } else {
        let input = text::read_from(std::io::stdin()).map_err(anyhow::Error::msg)?;
        input.lines().next().unwrap_or_default().into()
    };
    ensure!(!line.is_empty(), "the password is empty: give it on standard input");
    println!("{}", HashedPassword::text_for(line.as_bytes())?);
    Ok(())
}
