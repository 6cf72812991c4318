//! Build steps that run once, outside the checkout.
//!
//! A step leaves a stamp only when it has finished, so an interrupted one runs
//! again, and a lock lets any number of processes ask for the same step.

use crate::host;
use anyhow::{Context, Result, bail};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

/// How often a long step shows that it is still working.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(30);

/// The cache's directory.
pub fn dir() -> Result<PathBuf> {
    let var = |name| {
        env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let dir = var("UNO_CACHE_DIR")
        .or_else(|| var("XDG_CACHE_HOME").map(|cache| cache.join("uno")))
        .or_else(|| var("HOME").map(|home| home.join(".cache/uno")))
        .context("no place for the build cache; set UNO_CACHE_DIR")?;
    fs::create_dir_all(&dir)
        .with_context(|| format!("cannot create {}; set UNO_CACHE_DIR", dir.display()))?;
    Ok(dir.canonicalize()?)
}

/// A short name for `inputs`.
pub fn key(inputs: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

/// Removes a directory that may not exist.
pub fn clear(dir: &Path) -> Result<()> {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", dir.display()))
        }
        _ => Ok(()),
    }
}

/// Where a step's commands write.
pub struct Log {
    path: PathBuf,
    file: File,
}

impl Log {
    /// Another handle on the log.
    pub fn stdio(&self) -> Result<Stdio> {
        Ok(self.file.try_clone()?.into())
    }

    /// Runs a command into the log, and quotes the log's end if it fails.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        let result = host::run(
            command
                .stdin(Stdio::null())
                .stdout(self.stdio()?)
                .stderr(self.stdio()?),
        );
        if result.is_err() { self.fail() } else { Ok(()) }
    }

    /// The error for a command that failed.
    pub fn fail(&self) -> Result<()> {
        bail!(
            "{} ends with:\n{}",
            self.path.display(),
            host::tail(&self.path)
        )
    }
}

/// Runs `build` unless it last finished for `output` with the same `key`.
pub fn step(
    output: &Path,
    key: &str,
    what: &str,
    build: impl FnOnce(&Log) -> Result<()>,
) -> Result<()> {
    let beside = |suffix: &str| PathBuf::from(format!("{}.{suffix}", output.display()));
    let stamp = beside("done");
    let is_done = || fs::read_to_string(&stamp).is_ok_and(|done| done == key);
    if is_done() {
        return Ok(());
    }
    fs::create_dir_all(output.parent().context("a step needs a directory")?)?;
    let lock = File::create(beside("lock"))?;
    with_progress(what, || {
        lock.lock()?;
        if is_done() {
            return Ok(());
        }
        fs::write(&stamp, "")?;
        let path = beside("log");
        build(&Log {
            file: File::create(&path)?,
            path,
        })?;
        Ok(fs::write(&stamp, key)?)
    })
    .with_context(|| format!("failed while {what}"))
}

fn with_progress(what: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
    // Not eprintln, which the test harness would hold back until the end.
    let say = |note: &str| drop(writeln!(io::stderr(), "xtask: {what}{note}"));
    say("");
    let start = Instant::now();
    let (working, finished) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            while finished.recv_timeout(PROGRESS_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                say(&format!(" ... {} s", start.elapsed().as_secs()));
            }
        });
        let _working = working;
        work()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_runs_again_only_after_failing_or_for_new_inputs() {
        let dir = env::temp_dir().join(format!("xtask-cache-{}", std::process::id()));
        let mut runs = Vec::new();
        for (key, command) in [("a", "false"), ("a", "true"), ("a", "echo"), ("b", "pwd")] {
            let result = step(&dir.join("out"), key, "testing the cache", |log| {
                runs.push(command);
                log.run(&mut Command::new(command))
            });
            assert_eq!(result.is_err(), command == "false");
        }
        clear(&dir).unwrap();
        assert_eq!(runs, ["false", "true", "pwd"]);
    }
}
