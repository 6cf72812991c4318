//! The network namespaces, and steps taken inside them.

use super::sys;
use crate::job::{Action, NAMESPACES, Step};
use anyhow::{Context, Result, bail, ensure};
use std::cell::Cell;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{self, Child, Command, Stdio};

const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";

/// Namespaces that last as long as this process.
pub struct Nodes {
    initial: File,
    nodes: Vec<File>,
    current: Cell<Option<usize>>,
}

impl Nodes {
    /// Only the initial namespace.
    pub fn new() -> Result<Self> {
        Ok(Self {
            initial: File::open(OWN_NAMESPACE)?,
            nodes: Vec::new(),
            current: Cell::new(None),
        })
    }

    /// Makes the nodes, and the links by which `ip` finds them.
    pub fn create(&mut self, count: usize) -> Result<()> {
        let _ = fs::remove_dir_all(NAMESPACES);
        fs::create_dir_all(NAMESPACES)?;
        for node in 0..count {
            sys::unshare_network().context("cannot make a network namespace")?;
            let file = File::open(OWN_NAMESPACE)?;
            let target = format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd());
            std::os::unix::fs::symlink(target, Path::new(NAMESPACES).join(node.to_string()))?;
            self.nodes.push(file);
            self.current.set(Some(node));
        }
        Ok(())
    }

    /// Moves this thread into a node, or back to the initial namespace.
    pub fn enter(&self, node: Option<usize>) -> Result<()> {
        if self.current.replace(node) != node {
            sys::enter_network(node.map_or(&self.initial, |node| &self.nodes[node]))?;
        }
        Ok(())
    }

    /// Takes steps in order, and returns the outputs that are to be kept.
    pub fn take(&self, steps: &[Step]) -> Result<Vec<(String, String)>> {
        let mut outputs = Vec::new();
        for step in steps {
            self.enter(step.node)?;
            let output = match &step.action {
                Action::Run(..) => finish(step, self.start(step)?)?,
                Action::Read(path) => {
                    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?
                }
                Action::Write(path, value) => {
                    fs::write(path, value)
                        .with_context(|| format!("cannot write {value} to {path}"))?;
                    String::new()
                }
            };
            outputs.extend(step.keep.clone().map(|label| (label, output)));
        }
        Ok(outputs)
    }

    /// Starts a step's command.
    pub fn start(&self, step: &Step) -> Result<Child> {
        let Action::Run(words, input) = &step.action else {
            bail!("{step:?} is not a command")
        };
        let (program, arguments) = words.split_first().context("an empty command")?;
        self.enter(step.node)?;
        let mut command = Command::new(program);
        command.args(arguments).env_remove("LD_PRELOAD");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run {program}"))?;
        // If the write fails, the command has failed too, and its own error is the one to report.
        let _ = child
            .stdin
            .take()
            .context("no pipe")?
            .write_all(input.as_bytes());
        Ok(child)
    }
}

/// Waits for a step's command and returns its output.
pub fn finish(step: &Step, child: Child) -> Result<String> {
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{}\nfrom {:?}",
        String::from_utf8_lossy(&output.stderr).trim(),
        step.action
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
