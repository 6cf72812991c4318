//! `uno run`: a program under the shim.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Result, ensure};

use super::bypass;
use crate::output;

/// Run a program whose connections to the peers travel as UnoRC
#[derive(clap::Args)]
#[command(after_help = "Examples:
  uno run --peers 10.1.0.0/16 -- iperf3 -s             at site 2
  uno run --peers 10.2.0.0/16 -- iperf3 -c 10.2.0.5    at site 1
  uno run --key-file /etc/uno/key -- nginx             peers from the config file")]
pub struct Args {
    #[command(flatten)]
    options: super::Options,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

/// Becomes the program. It returns only if that cannot be started.
pub fn run(args: &Args) -> Result<ExitCode> {
    let settings = args.options.load()?;
    ensure!(
        !settings.peers.is_empty(),
        "no peers are set; give --peers, UNO_PEERS, or `peers` in the config file"
    );
    let library = super::library()?;
    ensure!(
        !library.to_string_lossy().contains([' ', ':']),
        "LD_PRELOAD cannot name {}, as the path has a space or a colon",
        library.display()
    );
    let relay = super::starter().program()?.to_owned();

    let (program, arguments) = (&args.command[0], &args.command[1..]);
    if let Some(why) = bypass::reason(program) {
        let key = if settings.key.is_some() {
            ", without the key"
        } else {
            ""
        };
        output::warn(format!(
            "{why}, so its connections will be plain TCP{key}; carry its port with `uno forward`"
        ));
    }
    let preload = preload_list(
        env::var_os("LD_PRELOAD").unwrap_or_default(),
        library.as_ref(),
    );
    let error = Command::new(program)
        .args(arguments)
        .envs(args.options.variables())
        .env("LD_PRELOAD", preload)
        .env("UNO_RELAY", relay)
        .exec();
    eprintln!("uno: cannot run {}: {error}", program.display());
    // The statuses that a shell gives.
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound {
        127
    } else {
        126
    }))
}

/// Adds the shim once, after the others: sanitizers insist on coming first.
fn preload_list(mut list: OsString, library: &OsStr) -> OsString {
    if !list.to_string_lossy().contains(super::LIBRARY_NAME) {
        if !list.is_empty() {
            list.push(":");
        }
        list.push(library);
    }
    list
}
