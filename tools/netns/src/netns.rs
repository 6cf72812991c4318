//! Network namespaces as hosts.

use crate::shell::{self, Background, Output, sh};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::{fs, io};

/// A named network namespace. It lasts until the test ends.
pub struct Netns {
    name: String,
    handle: File,
}

fn join(namespace: &File) {
    // SAFETY: No memory is involved, and the descriptor is open.
    let status = unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) };
    assert!(status == 0, "setns: {}", io::Error::last_os_error());
}

impl Netns {
    /// Makes a namespace with its loopback up and no duplicate address detection.
    pub fn new(name: &str) -> Self {
        sh(&format!("ip netns add {name}; ip -n {name} link set lo up"));
        let netns = Self {
            name: name.into(),
            handle: File::open(format!("/run/netns/{name}")).unwrap(),
        };
        netns.sysctl("net.ipv6.conf.default.accept_dad", "0");
        netns
    }

    /// Its name, as `ip netns` knows it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `work` with this thread in the namespace. The sockets, threads and
    /// processes that it makes stay there.
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let home = File::open("/proc/thread-self/ns/net").unwrap();
        join(&self.handle);
        let result = work();
        join(&home);
        result
    }

    /// Sets a sysctl of the namespace.
    #[track_caller]
    pub fn sysctl(&self, name: &str, value: &str) {
        let written =
            self.enter(|| fs::write(format!("/proc/sys/{}", name.replace('.', "/")), value));
        written.unwrap_or_else(|error| panic!("{name}={value}: {error}"));
    }

    /// [`sh`] in the namespace. `/sys` still shows the test's own.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.enter(|| sh(script))
    }

    /// [`shell::try_sh`] in the namespace.
    pub fn try_sh(&self, script: &str) -> Output {
        self.enter(|| shell::try_sh(script))
    }

    /// [`shell::spawn`] in the namespace.
    pub fn spawn(&self, script: &str) -> Background {
        self.enter(|| shell::spawn(script))
    }
}
