//! `wirehub hash-password`.

use std::io::IsTerminal;

use anyhow::ensure;

use crate::access::HashedPassword;

/// The password is read, never an argument, which other users of the machine could see.
pub fn run() -> anyhow::Result<()> {
    let line = if std::io::stdin().is_terminal() {
        rpassword::prompt_password("Password: ")?
    } else {
        std::io::stdin().lines().next().transpose()?.unwrap_or_default()
    };
    ensure!(!line.is_empty(), "the password is empty: give it on standard input");
    println!("{}", HashedPassword::text_for(line.as_bytes())?);
    Ok(())
}
