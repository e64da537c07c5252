//! `wirehub-load`: a load-test harness for wirehub and other realtime servers.

mod audience;
mod check;
mod client;
mod clock;
mod compare;
mod dialect;
mod latency;
mod ledger;
mod options;
mod plan;
mod process;
mod progress;
mod publish;
mod report;
mod scenario;
mod secrets;
mod threads;

use std::{io::Write, net::SocketAddr, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

/// Load-tests wirehub and other realtime servers over WebSocket.
///
/// Every subscriber checks for loss, duplicates and order. The exit code is 0 for a pass, 1 for a
/// failed check or threshold, and 2 if the run could not start.
#[derive(Parser)]
#[command(name = "wirehub-load", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Scenario(Box<scenario::Scenario>),
    /// Install other servers, and measure them and the hub side by side (Linux)
    Compare(compare::Options),
    /// Serve the `bare` protocol with one write() a subscriber: the least that fan-out can cost
    Floor {
        #[arg(long, default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
    },
    /// Print a shell's completions for this command
    Completions { shell: clap_complete::Shell },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Cli::parse().command).await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// Whether the run passed.
async fn run(command: Command) -> Result<bool> {
    let open_files = rlimit::increase_nofile_limit(u64::MAX)?;
    match command {
        Command::Scenario(scenario) => scenario.run(open_files).await,
        Command::Compare(options) => compare::run(&options).await,
        Command::Floor { listen } => compare::floor::serve(listen).map(|never| match never {}),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "wirehub-load", &mut script);
            Ok(std::io::stdout().write_all(&script).map(|()| true)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_command_line_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
