//! Tells from a program's file whether `LD_PRELOAD` will miss its sockets.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use elf::ElfStream;
use elf::endian::AnyEndian;
use rustix::process::{getgid, getuid};

/// Linux follows this many `#!` lines.
const MAX_SCRIPT_DEPTH: usize = 4;
/// Linux reads this much of one, and a loader's path is shorter.
const HEAD_BYTES: usize = 256;

/// A longer script is an installer with its payload, and not a wrapper.
const SCRIPT_BYTES: u64 = 64 << 10;
const SHELLS: [&str; 6] = ["sh", "ash", "bash", "dash", "ksh", "zsh"];
/// Programs that run a command given in their arguments.
const WRAPPERS: [&str; 22] = [
    "chrt",
    "dumb-init",
    "env",
    "flock",
    "ionice",
    "ip",
    "nice",
    "nohup",
    "nsenter",
    "numactl",
    "prlimit",
    "runuser",
    "setpriv",
    "setsid",
    "stdbuf",
    "strace",
    "taskset",
    "time",
    "timeout",
    "tini",
    "unshare",
    "xargs",
];

/// Why the library misses a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Go,
    Static,
    OtherLibc,
    OtherArchitecture,
    SetUserId,
    SetGroupId,
    FileCapabilities,
}

impl Cause {
    pub fn gains_privileges(self) -> bool {
        matches!(
            self,
            Self::SetUserId | Self::SetGroupId | Self::FileCapabilities
        )
    }
}

/// A program that the library misses. It prints as a clause that names the program.
pub struct Bypass {
    path: PathBuf,
    pub cause: Cause,
}

impl fmt::Display for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clause = match self.cause {
            Cause::Go => "is a Go program",
            Cause::Static => "is statically linked",
            Cause::OtherLibc => "uses another C library",
            Cause::OtherArchitecture => "is built for another architecture",
            Cause::SetUserId => "is set-user-ID",
            Cause::SetGroupId => "is set-group-ID",
            Cause::FileCapabilities => "has file capabilities",
        };
        write!(f, "{} {clause}", self.path.display())
    }
}

/// Whether the library misses `program`, or the interpreter of that script.
pub fn of_program(program: &OsStr) -> Option<Bypass> {
    let path = executable(resolve(program)?);
    let cause = privileged(&path).or_else(|| linkage(&path))?;
    Some(Bypass { path, cause })
}

/// A Go or static program that `command` names, if that is a wrapper or a shell script.
///
/// It goes by the words of the command line and of the scripts among them, so it misses a name
/// that is computed, and may find one that is never run.
pub fn of_started(command: &[OsString]) -> Option<Bypass> {
    let first = executable(resolve(command.first()?)?);
    if !is_one_of(&first, &SHELLS) && !is_one_of(&first, &WRAPPERS) {
        return None;
    }
    let mut texts: Vec<_> = command
        .iter()
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    let mut seen = BTreeSet::new();
    for _ in 0..MAX_SCRIPT_DEPTH {
        let names = texts.iter().flat_map(|text| words(text));
        let names: Vec<_> = names.filter(|&name| seen.insert(name.to_owned())).collect();
        let mut scripts = Vec::new();
        for name in names {
            // A shell takes a script from the working directory, whether executable or not.
            let found = resolve(name.as_ref());
            scripts.extend(shell_script(found.as_deref().unwrap_or(name.as_ref())));
            // glibc's `ldconfig` is static, common in scripts, and uses no network.
            if let Some(path) = found
                .filter(|path| !is_one_of(path, &["ldconfig"]))
                .map(executable)
                && let Some(cause @ (Cause::Go | Cause::Static | Cause::OtherLibc)) = linkage(&path)
            {
                return Some(Bypass { path, cause });
            }
        }
        texts = scripts;
    }
    None
}

/// Whatever in a shell's text could be a program's name or path.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let code = text
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    code.flat_map(|line| line.split(|c: char| c.is_whitespace() || "\"'`;&|()<>=".contains(c)))
        .filter(|word| !word.is_empty() && !word.starts_with(['-', '$']))
}

fn is_one_of(path: &Path, names: &[&str]) -> bool {
    (path.file_name().and_then(OsStr::to_str)).is_some_and(|name| names.contains(&name))
}

fn shell_script(path: &Path) -> Option<String> {
    let is_named_so = path.extension().is_some_and(|extension| extension == "sh");
    if !is_named_so && !is_one_of(&interpreter(path)?, &SHELLS) {
        return None;
    }
    head(path, SCRIPT_BYTES).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

/// The file that the kernel runs for `path`, after any `#!` lines.
fn executable(mut path: PathBuf) -> PathBuf {
    for _ in 0..MAX_SCRIPT_DEPTH {
        let Some(next) = interpreter(&path) else {
            break;
        };
        path = next;
    }
    path
}

fn resolve(program: &OsStr) -> Option<PathBuf> {
    if program.as_bytes().contains(&b'/') {
        return Some(program.into());
    }
    let runnable = |file: fs::Metadata| file.is_file() && file.mode() & 0o111 != 0;
    env::split_paths(&env::var_os("PATH")?)
        .map(|directory| directory.join(program))
        .find(|path| fs::metadata(path).is_ok_and(runnable))
}

/// Opening anything but a regular file could block.
fn open(path: &Path) -> Option<File> {
    path.is_file().then(|| File::open(path).ok()).flatten()
}

fn head(path: &Path, len: u64) -> Option<Vec<u8>> {
    let mut head = Vec::new();
    open(path)?.take(len).read_to_end(&mut head).ok()?;
    Some(head)
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let head = head(script, HEAD_BYTES as u64)?;
    let line = String::from_utf8_lossy(head.strip_prefix(b"#!")?);
    let mut words = line.lines().next()?.split_whitespace();
    match words.next()? {
        env if env.ends_with("/env") => resolve(
            words
                .find(|word| !word.starts_with('-') && !word.contains('='))?
                .as_ref(),
        ),
        path => Some(path.into()),
    }
}

/// The loader ignores `LD_PRELOAD` in a program that gains privileges.
fn privileged(path: &Path) -> Option<Cause> {
    let file = fs::metadata(path).ok()?;
    let has_capabilities =
        || rustix::fs::getxattr(path, "security.capability", &mut [0u8; 0]).is_ok();
    if file.mode() & libc::S_ISUID != 0 && file.uid() != getuid().as_raw() {
        Some(Cause::SetUserId)
    } else if file.mode() & libc::S_ISGID != 0 && file.gid() != getgid().as_raw() {
        Some(Cause::SetGroupId)
    } else if !getuid().is_root() && has_capabilities() {
        Some(Cause::FileCapabilities)
    } else {
        None
    }
}

fn linkage(path: &Path) -> Option<Cause> {
    let file = open(path)?;
    let mut program = ElfStream::<AnyEndian, _>::open_stream(&file).ok()?;
    // The shim was built as this program was.
    let own_file = File::open("/proc/self/exe").ok()?;
    let own = ElfStream::<AnyEndian, _>::open_stream(&own_file).ok()?;
    if (program.ehdr.class, program.ehdr.e_machine) != (own.ehdr.class, own.ehdr.e_machine) {
        return Some(Cause::OtherArchitecture);
    }
    let mut has = |section| matches!(program.section_header_by_name(section), Ok(Some(_)));
    if has(".go.buildinfo") || has(".note.go.buildid") {
        return Some(Cause::Go);
    }
    let Some(loader) = loader(&file, &program) else {
        // A shared library or an object file has no loader either.
        return (program.ehdr.e_entry != 0).then_some(Cause::Static);
    };
    (loader.contains("musl") != cfg!(target_env = "musl")).then_some(Cause::OtherLibc)
}

/// The path of the dynamic loader that a program asks for.
fn loader(file: &File, program: &ElfStream<AnyEndian, &File>) -> Option<String> {
    let segment = program
        .segments()
        .iter()
        .find(|segment| segment.p_type == elf::abi::PT_INTERP)?;
    let mut path = vec![0; segment.p_filesz.min(HEAD_BYTES as u64) as usize];
    file.read_exact_at(&mut path, segment.p_offset).ok()?;
    Some(String::from_utf8_lossy(&path).into_owned())
}
