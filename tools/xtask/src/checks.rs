//! `cargo xtask test`: lints, host tests and the guest suite.

use crate::kernel::{Flavour, Kernel};
use crate::{host, modules};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Checks formatting and lints in the workspace, the modules and the shell scripts.
pub fn lint() -> Result<()> {
    let component = |name| format!("if {name} itself is missing: rustup component add {name}");
    eprintln!("xtask: rustfmt");
    host::run(host::cargo().args(["fmt", "--all", "--check"]))
        .with_context(|| component("rustfmt"))?;
    let kernel_sources = files(&modules::SOURCES, "rs")?;
    host::run(
        Command::new("rustfmt")
            .args(["--check", "--edition", "2021"])
            .args(kernel_sources),
    )?;

    eprintln!("xtask: shellcheck");
    host::require("shellcheck", &["shellcheck"])?;
    let scripts = files(&["kmod", "qemu-tests", "shim", "tools"], "sh")?;
    host::run(
        Command::new("shellcheck")
            .args(scripts)
            .arg(host::checkout().join(".ci/run")),
    )?;

    eprintln!("xtask: clippy");
    let clippy = [
        "clippy",
        "--workspace",
        "--all-targets",
        "--features=uno-fuzz/libfuzzer-sys",
        "--",
        "--deny",
        "warnings",
    ];
    host::run(host::cargo().args(clippy)).with_context(|| component("clippy"))?;
    modules::lint(&Kernel::get(Flavour::Stock)?)
}

/// Runs every test whose name contains one of `filters`, or all of them, in the test programs
/// named by `suites`, or in all.
pub fn test(suites: &[String], filters: &[String]) -> Result<()> {
    // Build these first. A test that built them would use up its own time limit, on one core.
    if filters.is_empty() {
        for flavour in [Flavour::selected(), Flavour::Uml] {
            modules::build(&Kernel::get(flavour)?)?;
        }
    }
    host::run(
        host::cargo()
            .args(["test", "--workspace", "--no-fail-fast"])
            .args(suites.iter().flat_map(|suite| ["--test", suite]))
            .arg("--")
            .args(filters),
    )
}

fn files(dirs: &[&str], extension: &str) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for dir in dirs {
        found.extend(host::files_below(&host::checkout().join(dir))?);
    }
    found.retain(|file| Path::extension(file).is_some_and(|own| own == extension));
    Ok(found)
}
