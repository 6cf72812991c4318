//! What a guest has on top of the sysroot: this checkout's modules and programs.

use crate::kernel::Kernel;
use crate::{host, modules};
use anyhow::{Context, Result};
use std::path::Path;
use std::process::Stdio;
use std::sync::Mutex;
use std::{fs, io};

/// Each package, the file that it builds, and where that is installed.
const PROGRAMS: [(&str, &str, &str); 3] = [
    ("uno", "uno", "usr/bin"),
    ("uno-relay", "uno-relay", "usr/bin"),
    ("uno-shim", "libuno_shim.so", "usr/lib"),
];

/// Fills `root`, the layer that a guest sees over the sysroot.
pub fn assemble(kernel: &Kernel, root: &Path) -> Result<()> {
    modules::install(kernel, root)?;
    build_programs()?;
    for (_, file, dir) in PROGRAMS {
        add(
            &host::target_dir().join("debug").join(file),
            &root.join(dir).join(file),
        )?;
    }
    Ok(())
}

/// Adds a program. A link is as good as a copy, since cargo replaces its
/// outputs instead of writing into them.
pub fn add(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.parent().context("a file needs a directory")?)?;
    fs::hard_link(from, to)
        .or_else(|_| match fs::read_link(from) {
            Ok(target) => std::os::unix::fs::symlink(target, to),
            Err(_) => fs::copy(from, to).map(drop),
        })
        .with_context(|| format!("cannot put {} into the guest", from.display()))
}

/// Builds this checkout's programs, once in a process.
pub fn build_programs() -> Result<()> {
    static BUILT: Mutex<bool> = Mutex::new(false);
    let mut built = BUILT
        .lock()
        .unwrap_or_else(|poisoned| poisoned.into_inner());
    if !*built {
        let mut cargo = host::cargo();
        cargo.arg("build");
        for (package, ..) in PROGRAMS {
            cargo.args(["--package", package]);
        }
        host::run(cargo.stdin(Stdio::null()).stdout(io::stderr()))
            .context("cannot build the guest's programs")?;
        *built = true;
    }
    Ok(())
}
