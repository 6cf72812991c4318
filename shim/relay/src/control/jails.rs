//! The programs that have entered a chroot. They cannot start a relay, so this one stays.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use uno_control::{Jail, Profile};

use crate::sys::process;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

pub struct Jails {
    /// Each with a process that is in it, or 0 if none is known.
    jails: Vec<(Jail, u32)>,
    /// When the last sweep was or the last jail came, whose program may not have entered it yet.
    touched: Instant,
    pub has_changed: bool,
}

impl Jails {
    pub fn new(saved: Vec<Jail>) -> Self {
        Self {
            jails: saved.into_iter().map(|jail| (jail, 0)).collect(),
            touched: Instant::now(),
            has_changed: false,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Jail> {
        self.jails.iter().map(|(jail, _)| jail)
    }

    pub fn profile_for(&self, token: u64) -> Option<&Profile> {
        Some(&self.all().find(|jail| jail.token == token)?.profile)
    }

    pub fn add(&mut self, jail: Jail, pid: u32) {
        if pid == 0 {
            self.touched = Instant::now();
        }
        self.jails.push((jail, pid));
        self.has_changed = true;
    }

    /// Forgets the jails that no process is in.
    pub fn sweep(&mut self, now: Instant) {
        if now < self.touched + SWEEP_INTERVAL {
            return;
        }
        let before = self.jails.len();
        // A daemon forks after its chroot, and the process that asked has gone.
        self.jails.retain_mut(|(jail, pid)| {
            process::exists(*pid) || process_in(jail.root).map(|heir| *pid = heir).is_some()
        });
        self.touched = now;
        self.has_changed |= self.jails.len() != before;
    }
}

/// A process whose root directory has this device and inode.
fn process_in(root: (u64, u64)) -> Option<u32> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let found = fs::metadata(entry.path().join("root")).ok()?;
        ((found.dev(), found.ino()) == root).then_some(pid)
    })
}
