//! Which files of the checkout go into packages and patches.

use crate::host;
use std::path::{Path, PathBuf};

/// A file of `tools/xtask/packaging`.
pub fn packaging(name: &str) -> PathBuf {
    host::checkout().join("tools/xtask/packaging").join(name)
}

/// Whether a file of `kmod/` is for the kernel's build, and not for the host's tests.
pub fn is_kernel_source(path: &Path) -> bool {
    let is_for_the_host = ["tests", "tests.rs", "Cargo.toml"];
    !(path.iter()).any(|part| is_for_the_host.iter().any(|name| part == *name))
}
