//! Completion scripts and man pages, made from the command's own definition.

use std::path::Path;

use anyhow::{Context, Result};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::output;

/// Prints the completion script for `shell`.
pub fn completions(mut command: clap::Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "uno", &mut script);
    output::print(&String::from_utf8(script)?)
}

/// Writes a page for `command`, and for each command below it, into `directory`.
pub fn pages(command: clap::Command, directory: &Path) -> Result<()> {
    let mut root = command.disable_help_subcommand(true);
    root.build();
    let mut commands = vec![root];
    while let Some(command) = commands.pop() {
        commands.extend(
            command
                .get_subcommands()
                .filter(|sub| !sub.is_hide_set())
                .cloned(),
        );
        let source = concat!("uno ", env!("CARGO_PKG_VERSION"));
        (Man::new(command)
            .section("8")
            .source(source)
            .generate_to(directory))
        .with_context(|| format!("cannot write to {}", directory.display()))?;
    }
    Ok(())
}
