//! The command line.

mod backup;
mod banner;
mod call;
mod health;
mod import;
mod password;
mod record;
mod remote;
mod serve;
mod signals;
mod token;

use std::{io::Write, path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

use crate::{feeds, roster};

/// A realtime hub: sgc, Dataset, STOMP, MQTT, SignalR Core and Pusher on one space of channels.
#[derive(Parser)]
#[command(name = "wirehub", version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Serve,
}

#[derive(Subcommand)]
enum Command {
    /// Start the hub (the default)
    Serve(serve::Serve),
    /// Validate a configuration file
    Check {
        #[arg(short, long, value_name = "FILE", env = "WIREHUB_CONFIG")]
        config: PathBuf,
    },
    /// Print a JWT, signed with the configuration's auth.jwt_secret
    Token(token::Token),
    /// Print the hash of a password, read from standard input, for [[auth.users]]
    HashPassword,
    /// Publish one message on a running hub
    Pub(remote::Publish),
    /// Print a running hub's messages, one JSON object a line
    Sub(remote::Subscribe),
    /// Call an RPC method on a running hub, and print its result
    Call(call::Call),
    /// Save a venue's traffic as a capture that a feed can replay
    Record(record::Record),
    /// Save all that a hub has stored, running or stopped, as one file
    Backup(backup::Backup),
    /// Make a stopped hub's store from a backup
    Restore(backup::Restore),
    /// Work on a cluster
    #[command(subcommand)]
    Cluster(import::ClusterCommand),
    /// Exit with 0 if a running hub is ready
    Health(health::Health),
    /// Print a shell's completions for this command
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    // With more than one provider compiled in, rustls would not choose.
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let outcome = match arguments.command.unwrap_or(Command::Serve(arguments.serve)) {
        Command::Serve(serve) => serve.run(),
        Command::Check { config } => check(config),
        Command::Token(token) => token.run(),
        Command::HashPassword => password::run(),
        Command::Pub(publish) => publish.run(),
        Command::Sub(subscribe) => subscribe.run(),
        Command::Call(call) => call.run(),
        Command::Record(record) => record.run(),
        Command::Backup(backup) => backup.run(),
        Command::Restore(restore) => restore.run(),
        Command::Cluster(command) => command.run(),
        Command::Health(health) => health.run(),
        Command::Completions { shell } => completions(shell),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // Gathered first, because clap would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "wirehub", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

fn check(file: PathBuf) -> anyhow::Result<()> {
    feeds::check(&roster::load_config(Some(&file), Vec::new())?.feeds)?;
    println!("{} is valid", file.display());
    Ok(())
}
