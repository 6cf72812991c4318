//! `uno keygen`: a new pre-shared key.

use std::path::PathBuf;

use anyhow::Result;
use uno_config::Key;

use crate::output;

/// Make a key for the shim; every host that may connect needs the same one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  uno keygen /etc/uno/key    a new file that only its owner can read
  uno keygen                 to standard output, for a secret store")]
pub struct Args {
    /// The file to create; one that exists is never overwritten
    file: Option<PathBuf>,
}

/// Carries the command out.
pub fn run(args: &Args) -> Result<()> {
    let key = Key::generate()?;
    match &args.file {
        Some(path) if path.as_os_str() != "-" => Ok(key.write(path)?),
        _ => output::print(&(key.to_hex() + "\n")),
    }
}
