//! The first release, built from the checkout's history, for the tests of compatibility.

use crate::cache::{self, Log};
use crate::{host, payload};
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

/// The released commit.
pub const COMMIT: &str = "b70a30afc4d0f1bcda570db64a409e98fd26de74";
/// Where a guest with [`layer`] has the release, with `bin`, `lib` and `share` below it.
pub const PREFIX: &str = "/opt/released";

/// Each file in the release's built tree, and its directory below [`PREFIX`].
const INSTALLED: [(&str, &str); 5] = [
    ("target/debug/uno", "bin"),
    ("target/debug/uno-relay", "bin"),
    ("target/debug/libuno_shim.so", "lib"),
    ("shim/config/uno.toml", "share"),
    ("Documentation/module.md", "share"),
];

fn cached(name: &str) -> Result<PathBuf> {
    Ok(cache::dir()?
        .join(format!("released-{COMMIT:.7}"))
        .join(name))
}

/// The release's source tree.
pub fn source() -> Result<PathBuf> {
    let dir = cached("source")?;
    cache::step(&dir, COMMIT, "unpacking the first release", |log| {
        cache::clear(&dir)?;
        fs::create_dir_all(&dir)?;
        let archive = dir.with_extension("tar");
        let mut git = Command::new("git");
        // Under sudo the checkout is another user's, whose build scripts run here anyway.
        git.args(["-c", "safe.directory=*", "archive", COMMIT, "--output"]);
        log.run(git.arg(&archive).current_dir(host::checkout()))
            .context(
                "this needs the git history; in a shallow clone, run `git fetch --unshallow`",
            )?;
        log.run(
            Command::new("tar")
                .arg("-xf")
                .arg(&archive)
                .arg("-C")
                .arg(&dir),
        )?;
        Ok(fs::remove_file(archive)?)
    })?;
    Ok(dir)
}

/// A directory to lay over a guest's root, with the release's programs under [`PREFIX`].
pub fn layer() -> Result<PathBuf> {
    let (source, layer) = (source()?, cached("layer")?);
    let what = "building the first release (about a minute)";
    cache::step(&layer, &cache::key(INSTALLED), what, |log| {
        let target = source.join("target");
        cache::clear(&target)?;
        cache::clear(&layer)?;
        copy_dependencies(&target.join("debug"), log)?;
        let mut cargo = host::cargo();
        cargo.current_dir(&source).env("CARGO_TARGET_DIR", &target);
        cargo
            .env("CARGO_BUILD_BUILD_DIR", &target)
            .args(["build", "--locked"]);
        log.run(cargo.args("-p uno -p uno-relay -p uno-shim".split(' ')))?;
        for (file, dir) in INSTALLED {
            let name = Path::new(file).file_name().context("a file needs a name")?;
            let dir = layer.join(PREFIX.trim_start_matches('/')).join(dir);
            payload::add(&source.join(file), &dir.join(name))?;
        }
        cache::clear(&target)
    })?;
    Ok(layer)
}

/// Copies the third-party crates that this checkout has compiled, which are most of the build.
///
/// Uno's own crates are left out. Cargo names them alike in both trees, and would take today's
/// for the release's.
fn copy_dependencies(to: &Path, log: &Log) -> Result<()> {
    payload::build_programs()?;
    let from = host::target_dir().join("debug");
    // Cargo holds this lock while it builds.
    let lock = File::open(from.join(".cargo-lock"))?;
    lock.lock()?;
    // Newer versions of cargo keep everything in `build`.
    let parts = [".fingerprint", "build", "deps"];
    for part in parts.into_iter().filter(|part| from.join(part).exists()) {
        let entries = fs::read_dir(from.join(part))?.collect::<Result<Vec<_>, _>>()?;
        let is_wanted = |entry: &&fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_test_program = part == "deps" && !name.contains('.');
            !name.trim_start_matches("lib").starts_with("uno") && !is_test_program
        };
        let mut copy = Command::new("cp");
        copy.args(["--archive", "--reflink=auto", "--target-directory"])
            .arg(to.join(part));
        fs::create_dir_all(to.join(part))?;
        let names = entries
            .iter()
            .filter(is_wanted)
            .map(fs::DirEntry::file_name);
        log.run(copy.current_dir(from.join(part)).args(names))?;
    }
    Ok(())
}
