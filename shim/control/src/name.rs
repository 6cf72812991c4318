//! The names of relays, and which programs may share one.
//!
//! A relay that a program starts is killed with that program's container or service, and
//! inherits its limits. So the first relay of a user takes the user's *common name*, and a
//! program for which that relay is unfit starts another under a *private name*.

use std::ffi::CStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::str::FromStr;
use std::sync::OnceLock;
use std::{ffi, fmt, fs, mem};

use serde::{Deserialize, Serialize};
use socket2::SockAddr;

use crate::frame::VERSION;
use crate::sys;

/// The kernel's fixed inode numbers for the initial namespaces.
const INITIAL_USER_NAMESPACE: u32 = 0xefff_fffd;
const INITIAL_PID_NAMESPACE: u32 = 0xefff_fffc;
/// A limit on descriptors that allows the default `max_connections`.
const AMPLE_DESCRIPTORS: u64 = 16_384;
/// A group fits the nanoseconds of a timestamp, where the shim notes it on a listener.
const GROUPS: u64 = 999_999_999;

/// A relay's abstract socket address, unique in its network namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// The user, as numbered in the user namespace.
    pub uid: u32,
    /// The inode of the user namespace, or 0 for the initial one.
    pub user_namespace: u32,
    /// 0 for the common name, and a hash of the [`Surroundings`] for a private one.
    pub group: u32,
}

impl Name {
    /// The common name of a user of this process's user namespace.
    pub fn common(uid: u32) -> Self {
        let user_namespace = namespace(c"/proc/self/ns/user").unwrap_or(at_start().user_namespace);
        Self {
            uid,
            user_namespace: match user_namespace {
                INITIAL_USER_NAMESPACE => 0,
                other => other,
            },
            group: 0,
        }
    }

    /// The names under which this process may find the relay of `uid`: private, then common.
    pub fn candidates(uid: u32) -> [Self; 2] {
        let (common, group) = (Self::common(uid), Surroundings::own().group());
        [Self { group, ..common }, common]
    }

    /// The names that are bound in this thread's network namespace, by anyone.
    pub fn all() -> io::Result<Vec<Self>> {
        let table = fs::read("/proc/thread-self/net/unix")?;
        let mut names: Vec<Self> = String::from_utf8_lossy(&table)
            .lines()
            .filter_map(|line| line.split_once(" @")?.1.parse().ok())
            .collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    /// The socket address. This does not allocate.
    pub fn address(self) -> io::Result<SockAddr> {
        let mut path = io::Cursor::new([0; 64]);
        write!(path, "\0{self}")?;
        let bytes = path.get_ref().get(..path.position() as usize);
        SockAddr::unix(ffi::OsStr::from_bytes(bytes.unwrap_or_default()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "uno/relay/v{VERSION}/{}", self.uid)?;
        match (self.user_namespace, self.group) {
            (0, 0) => Ok(()),
            (user_namespace, group) => write!(f, "/{user_namespace}/{group}"),
        }
    }
}

impl FromStr for Name {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let mut numbers = text
            .split('/')
            .skip(3)
            .map(|part| part.parse().unwrap_or(0));
        let [uid, user_namespace, group] = [(); 3].map(|()| numbers.next().unwrap_or(0));
        let name = Self {
            uid,
            user_namespace,
            group,
        };
        let is_exact = name.to_string() == text;
        is_exact
            .then_some(name)
            .ok_or(io::ErrorKind::InvalidData.into())
    }
}

/// What a process passes on to a relay that it starts, and the relay may be unable to undo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Surroundings {
    pid_namespace: u32,
    /// A hash of its control groups.
    cgroups: u64,
    /// Its niceness, or 0 if that is negative.
    nice: i32,
    /// Its hard limit on descriptors, up to [`AMPLE_DESCRIPTORS`].
    descriptors: u64,
    /// Its hard limits on address space, data and CPU time.
    other_limits: [u64; 3],
}

impl Surroundings {
    /// This thread's. Only the first call in a process allocates.
    pub fn own() -> Self {
        // SAFETY: zero is a valid limit, which outlives the call.
        let hard_limit = |resource| unsafe {
            let mut limit: libc::rlimit = mem::zeroed();
            libc::getrlimit(resource, &mut limit);
            limit.rlim_max
        };
        // SAFETY: it takes no pointer.
        let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
        Self {
            pid_namespace: namespace(c"/proc/self/ns/pid").unwrap_or(at_start().pid_namespace),
            cgroups: at_start().cgroups,
            nice: nice.max(0),
            descriptors: hard_limit(libc::RLIMIT_NOFILE).min(AMPLE_DESCRIPTORS),
            other_limits: [libc::RLIMIT_AS, libc::RLIMIT_DATA, libc::RLIMIT_CPU].map(hard_limit),
        }
    }

    /// Whether the end of some process 1 other than the host's kills everything here.
    pub fn is_container(&self) -> bool {
        self.pid_namespace != INITIAL_PID_NAMESPACE
    }

    /// Whether a relay here lives as long as `program`, and is no more restricted.
    pub fn can_serve(&self, program: &Self) -> bool {
        (!self.is_container() || self.pid_namespace == program.pid_namespace)
            && self.cgroups == program.cgroups
            && self.nice <= program.nice
            && self.descriptors >= program.descriptors
            && (self.other_limits.iter().zip(&program.other_limits)).all(|(own, its)| own >= its)
    }

    fn group(&self) -> u32 {
        let fields = [
            self.pid_namespace.into(),
            self.cgroups,
            self.nice as u64,
            self.descriptors,
            hash(self.other_limits.map(u64::to_le_bytes).as_flattened()),
        ];
        (hash(fields.map(u64::to_le_bytes).as_flattened()) % GROUPS) as u32 + 1
    }
}

/// What `/proc` said at first, for a process that has since entered a chroot.
struct AtStart {
    user_namespace: u32,
    pid_namespace: u32,
    cgroups: u64,
}

fn at_start() -> &'static AtStart {
    static AT_START: OnceLock<AtStart> = OnceLock::new();
    AT_START.get_or_init(|| AtStart {
        user_namespace: namespace(c"/proc/self/ns/user").unwrap_or(INITIAL_USER_NAMESPACE),
        pid_namespace: namespace(c"/proc/self/ns/pid").unwrap_or(INITIAL_PID_NAMESPACE),
        cgroups: hash(&fs::read("/proc/self/cgroup").unwrap_or_default()),
    })
}

fn namespace(path: &CStr) -> Option<u32> {
    sys::file_id(path).ok().map(|(_, inode)| inode as u32)
}

/// FNV-1a. The standard library's hash may differ between builds, and a name must not.
fn hash(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOST: Surroundings = Surroundings {
        pid_namespace: INITIAL_PID_NAMESPACE,
        cgroups: 1,
        nice: 0,
        descriptors: AMPLE_DESCRIPTORS,
        other_limits: [libc::RLIM_INFINITY; 3],
    };

    #[test]
    fn only_a_name_as_it_is_printed_is_read() {
        for text in ["uno/relay/v1/1000", "uno/relay/v1/0/4026532000/7"] {
            let printed = text.parse().map(|name: Name| name.to_string());
            assert_eq!(printed.ok().as_deref(), Some(text));
        }
        for text in ["uno/relay/v2/0", "uno/relay/v1/x", "uno/relay/v1/0/0/0", ""] {
            assert!(text.parse::<Name>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_restricted_relay_serves_only_programs_that_are_as_restricted() {
        let [mut contained, mut niced, mut limited, mut timed] = [HOST; 4];
        (contained.pid_namespace, niced.nice, limited.descriptors) = (7, 19, 1024);
        timed.other_limits[2] = 60;
        for restricted in [contained, niced, limited, timed] {
            assert!(HOST.can_serve(&restricted) && restricted.can_serve(&restricted));
            assert!(!restricted.can_serve(&HOST));
            assert_ne!(restricted.group(), HOST.group());
        }
        assert!(!HOST.can_serve(&Surroundings { cgroups: 2, ..HOST }));
    }
}
