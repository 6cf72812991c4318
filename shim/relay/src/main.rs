//! `uno-relay`: sockets, timers and threads around `uno-proto`.
//!
//! ```text
//! keeper ── restarts ──> control thread ── jobs ──> one worker per core
//!                        requests, listeners        connections, UDP sockets, timers
//! ```
//!
//! A connection lives on one worker and shares with the others only the memory
//! budget and the path to its peer. Every thread sleeps in `epoll_wait`, and none ever spins.

#![deny(unsafe_code)]

mod adoption;
mod control;
mod error;
mod history;
mod hold;
mod host;
mod keeper;
mod keys;
mod local_ports;
mod logging;
mod memory;
mod overflow;
mod patience;
mod profile;
mod race;
mod recent;
mod servers;
mod shared;
mod silence;
mod sites;
mod syn_probe;
mod sync;
#[allow(unsafe_code)]
mod sys;
mod worker;

use std::ffi::OsString;
use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::ExitCode;

use control::{Lifetime, MAX_WORKERS};
use error::Context;
use socket2::{Domain, Socket, Type};
use uno_config::Settings;
use uno_control::start::{CONTROL_BACKLOG, ON_DEMAND_FLAG};

const USAGE: &str = "\
Carries the connections of programs that run with libuno_shim.so.

The shim starts a relay when it needs one. Run it yourself to have one as a
service: it then stays in the foreground and never leaves for being idle.

Usage: uno-relay [--socket-buffer BYTES] [--state FILE] [--workers COUNT]

Options:
      --socket-buffer BYTES  Ask the kernel for no larger socket buffer [default: 16777216]
      --state FILE           Keep the listeners in FILE, so that they outlive a restart
      --workers COUNT        Carry connections on this many threads [default: one for each core]
  -h, --help                 Print this help
  -V, --version              Print the version

Limits and `aegis` come from /etc/uno/uno.toml, or from the file that
UNO_CONFIG names. UNO_LOG sets the log level: off, error, warn, info or debug.
The log goes to standard error, or to the file that UNO_LOG_FILE names.";

fn main() -> ExitCode {
    // A relay that has lost a thread would hang its programs. A dead one is replaced.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));

    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let numbers = [
        ("--socket-buffer", i32::MAX as usize),
        ("--workers", MAX_WORKERS),
    ];
    let [buffer, workers] =
        match numbers.map(|(flag, most)| take_number(&mut arguments, flag, most)) {
            [Ok(buffer), Ok(workers)] => [buffer, workers],
            [Err(why), _] | [_, Err(why)] => {
                complain(why);
                return ExitCode::from(2);
            }
        };
    if let Some(bytes) = buffer {
        sys::buffers::limit(bytes as i32);
    }
    let words: Vec<_> = arguments
        .iter()
        .map(|word| word.as_encoded_bytes())
        .collect();
    let result = match words[..] {
        [] => serve(None, workers),
        [b"--state", _] => serve(Some(Path::new(&arguments[1])), workers),
        [flag] if flag == ON_DEMAND_FLAG.to_bytes() => keeper::run(),
        [flag] if flag == keeper::KEPT_FLAG.as_bytes() => keeper::run_kept(),
        [b"-h" | b"--help"] => return print(USAGE),
        [b"-V" | b"--version"] => return print(concat!("uno-relay ", env!("CARGO_PKG_VERSION"))),
        _ => {
            complain("unexpected arguments; see `uno-relay --help`");
            return ExitCode::from(2);
        }
    };
    result
        .map_err(complain)
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Removes `flag` and its value, if they are among the `arguments`.
fn take_number(
    arguments: &mut Vec<OsString>,
    flag: &str,
    most: usize,
) -> Result<Option<usize>, String> {
    let Some(at) = arguments.iter().position(|word| word == flag) else {
        return Ok(None);
    };
    let number = (arguments.get(at + 1)).and_then(|word| word.to_str()?.parse().ok());
    let number = (number.filter(|number| (1..=most).contains(number)))
        .ok_or_else(|| format!("{flag} takes a number from 1 to {most}"))?;
    arguments.drain(at..at + 2);
    Ok(Some(number))
}

fn print(text: &str) -> ExitCode {
    use io::Write;
    writeln!(io::stdout(), "{text}").map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Says why the relay cannot run, whatever the log level.
fn complain(line: impl std::fmt::Display) {
    use io::Write;
    let line = uno_config::printable(&line.to_string(), 2000);
    let _ = writeln!(io::stderr(), "uno-relay: {line}");
}

/// Runs as a service.
fn serve(state: Option<&Path>, workers: Option<usize>) -> io::Result<()> {
    let settings = Settings::load().map_err(io::Error::other)?;
    let user = uno_control::sys::user();
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket
        .bind(&uno_control::socket_address(user)?)
        .map_err(|error| {
            let why =
                format!("user {user} has a relay in this network namespace already ({error})");
            io::Error::new(error.kind(), why)
        })?;
    socket.listen(CONTROL_BACKLOG)?;
    let open = |path: &Path| {
        let mut options = OpenOptions::new();
        // It holds keys.
        options.read(true).write(true).create(true).mode(0o600);
        options.open(path).context(path.display())
    };
    control::run(
        socket,
        &settings,
        Lifetime::Service(workers),
        state.map(open).transpose()?,
    )
}
