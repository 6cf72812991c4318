//! Shell commands that panic when they fail.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// What a command did.
#[derive(Debug)]
pub struct Output {
    /// The exit status, as a shell gives it.
    pub status: i32,
    /// Standard output.
    pub stdout: String,
    /// Standard error.
    pub stderr: String,
}

impl From<std::process::Output> for Output {
    fn from(output: std::process::Output) -> Self {
        Self {
            status: output
                .status
                .code()
                .unwrap_or_else(|| 128 + output.status.signal().unwrap_or(0)),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).stdin(Stdio::null());
    command
}

/// Runs a script, which stops at its first failing command.
pub fn try_sh(script: &str) -> Output {
    shell(script).output().expect("cannot start sh").into()
}

/// Runs a script that must succeed, and returns its output without the last newline.
#[track_caller]
pub fn sh(script: &str) -> String {
    let output = try_sh(script);
    assert!(
        output.status == 0,
        "`{script}` ended with {}:\n{}{}",
        output.status,
        output.stdout,
        output.stderr
    );
    output.stdout.trim_end().to_owned()
}

/// A script that runs beside the test. Dropping it kills its process group.
pub struct Background(Option<Child>);

/// Starts a script. Its output goes to the test's.
pub fn spawn(script: &str) -> Background {
    Background(Some(
        shell(script)
            .process_group(0)
            .spawn()
            .expect("cannot start sh"),
    ))
}

impl Background {
    /// The process ID of the shell, or of the command that it has `exec`ed.
    pub fn id(&self) -> u32 {
        self.0.as_ref().map_or(0, Child::id)
    }

    /// Waits for the script to end, and returns its exit status.
    pub fn wait(mut self) -> i32 {
        let child = self.0.take().expect("only this takes the child");
        Output::from(child.wait_with_output().expect("cannot wait")).status
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            // SAFETY: No memory is involved. The group is the child's, which has not been reaped.
            unsafe { libc::killpg(child.id().cast_signed(), libc::SIGKILL) };
            let _ = child.wait();
        }
    }
}

/// Waits until `condition` holds, and fails the test if it has not in two minutes.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "gave up waiting until {what}"
        );
        thread::sleep(Duration::from_millis(50));
    }
}
