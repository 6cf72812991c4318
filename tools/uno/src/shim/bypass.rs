//! Tells from a program's file whether `LD_PRELOAD` will miss its sockets.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::endian::AnyEndian;
use rustix::process::{getgid, getuid};

/// Linux follows this many `#!` lines.
const MAX_SCRIPT_DEPTH: usize = 4;
/// Linux reads this much of one, and a loader's path is shorter.
const HEAD_BYTES: usize = 256;

/// Why the shim will not reach `program`, as a clause that names it.
pub fn reason(program: &OsStr) -> Option<String> {
    let mut path = resolve(program)?;
    for _ in 0..MAX_SCRIPT_DEPTH {
        let Some(next) = interpreter(&path) else {
            break;
        };
        path = next;
    }
    let why = privileged(&path).or_else(|| linkage(&path))?;
    Some(format!("{} {why}", path.display()))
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

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut head = Vec::new();
    open(script)?
        .take(HEAD_BYTES as u64)
        .read_to_end(&mut head)
        .ok()?;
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
fn privileged(path: &Path) -> Option<&'static str> {
    let file = fs::metadata(path).ok()?;
    let has_capabilities =
        || rustix::fs::getxattr(path, "security.capability", &mut [0u8; 0]).is_ok();
    if file.mode() & libc::S_ISUID != 0 && file.uid() != getuid().as_raw() {
        Some("is set-user-ID")
    } else if file.mode() & libc::S_ISGID != 0 && file.gid() != getgid().as_raw() {
        Some("is set-group-ID")
    } else if !getuid().is_root() && has_capabilities() {
        Some("has file capabilities")
    } else {
        None
    }
}

fn linkage(path: &Path) -> Option<&'static str> {
    let file = open(path)?;
    let mut program = ElfStream::<AnyEndian, _>::open_stream(&file).ok()?;
    let mut has = |section| matches!(program.section_header_by_name(section), Ok(Some(_)));
    if has(".go.buildinfo") || has(".note.go.buildid") {
        return Some("is a Go program, which bypasses libc");
    }
    let Some(loader) = loader(&file, &program) else {
        return Some("is statically linked");
    };
    // The shim was built as this program was.
    let own_file = File::open("/proc/self/exe").ok()?;
    let own = ElfStream::<AnyEndian, _>::open_stream(&own_file).ok()?;
    if (program.ehdr.class, program.ehdr.e_machine) != (own.ehdr.class, own.ehdr.e_machine) {
        return Some("is built for another architecture");
    }
    (loader.contains("musl") != cfg!(target_env = "musl")).then_some("uses another C library")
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
