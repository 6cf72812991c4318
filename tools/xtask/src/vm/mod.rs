//! Guests: a fresh machine with this checkout's modules and programs, and no network.
//!
//! A guest's root is the sysroot, under a layer with our files, under a layer
//! in memory. Commands and their results pass through a shared directory, which
//! works alike on every engine.

mod affinity;
mod console;
mod engine;
mod machine;

pub use engine::Engine;
pub use machine::{Machine, Outcome};

use crate::kernel::Flavour;
use anyhow::Result;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

/// The description of a guest.
#[derive(Clone, Debug)]
pub struct Guest {
    engine: Engine,
    flavour: Flavour,
    shares: Vec<PathBuf>,
    programs: Vec<(PathBuf, PathBuf)>,
    memory_mib: u32,
    cpus: u32,
    timeout: Option<Duration>,
    echo: bool,
}

impl Guest {
    /// A guest with one CPU and 4 GiB of memory, which it takes only as it needs it.
    pub fn new(engine: Engine) -> Self {
        Self {
            engine,
            flavour: engine.flavour(),
            shares: Vec::new(),
            programs: Vec::new(),
            memory_mib: 4096,
            cpus: 1,
            timeout: None,
            echo: false,
        }
    }

    /// Boots another kernel than the engine's own.
    pub fn kernel(mut self, flavour: Flavour) -> Self {
        self.flavour = flavour;
        self
    }

    /// Makes a host directory appear, writable, at the same path.
    pub fn share(mut self, dir: impl Into<PathBuf>) -> Self {
        self.shares.push(dir.into());
        self
    }

    /// Installs a host program at an absolute path in the guest.
    pub fn program(mut self, host: impl Into<PathBuf>, guest: impl Into<PathBuf>) -> Self {
        self.programs.push((host.into(), guest.into()));
        self
    }

    /// Sets the memory.
    pub fn memory_mib(mut self, memory_mib: u32) -> Self {
        self.memory_mib = memory_mib;
        self
    }

    /// Sets the number of CPUs. Engines with virtual time have only one.
    pub fn cpus(mut self, cpus: u32) -> Self {
        self.cpus = cpus;
        self
    }

    /// Reports the guest as stuck if a command takes longer than this by the host's clock.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Passes output to this process's own as it comes, instead of collecting it.
    pub fn echo(mut self) -> Self {
        self.echo = true;
        self
    }

    /// Boots the guest, runs one command as root, and ends the guest.
    pub fn run<S: AsRef<OsStr>>(&self, command: &[S]) -> Result<Outcome> {
        Machine::new(self)?.run(command, &[])
    }
}
