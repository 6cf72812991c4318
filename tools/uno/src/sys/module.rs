//! Kernel modules and their parameters.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

/// The congestion control's module.
pub const TCP: &str = "tcp_uno";
/// The qdisc's module.
pub const QDISC: &str = "sch_phantom";
/// The congestion control's name in sysctls, routes and sockets.
pub const ALGORITHM: &str = "uno";
/// [`TCP`]'s parameter for the line rate, where 0 asks the egress device.
pub const LINE_RATE: &str = "line_rate_mbps";
/// [`TCP`]'s parameter for the RTT inside a datacenter.
pub const INTRA_RTT: &str = "intra_rtt_us";

/// Whether [`TCP`] is loaded or built in.
pub fn tcp_is_loaded() -> bool {
    Path::new("/sys/module").join(TCP).exists()
}

/// Whether the loaded [`TCP`] was built in the C shell, which says so as its version.
pub fn has_c_shell() -> bool {
    std::fs::read_to_string(format!("/sys/module/{TCP}/version"))
        .is_ok_and(|version| version.trim() == "c-shell")
}

/// The file behind a parameter of [`TCP`].
pub fn parameter_path(name: &str) -> PathBuf {
    format!("/sys/module/{TCP}/parameters/{name}").into()
}

/// The line rate that [`TCP`] was told, if any.
pub fn line_rate_mbps() -> Option<u32> {
    let text = std::fs::read_to_string(parameter_path(LINE_RATE)).ok()?;
    text.trim().parse().ok().filter(|&rate| rate != 0)
}

/// Loads a module.
pub fn load(name: &str) -> Result<()> {
    let denied = || Err(io::Error::from_raw_os_error(libc::EPERM).into());
    modprobe(&[name])
        .or_else(|error| {
            if super::is_root() {
                Err(error)
            } else {
                denied()
            }
        })
        .with_context(|| format!("cannot load {name}"))
}

/// Unloads a module.
pub fn unload(name: &str) -> Result<()> {
    modprobe(&["--remove", name]).with_context(|| format!("cannot unload {name}"))
}

/// Checks that a module is installed for the running kernel.
pub fn find(name: &str) -> Result<()> {
    modprobe(&["--dry-run", name])
}

fn modprobe(arguments: &[&str]) -> Result<()> {
    // An ordinary user's PATH has no sbin.
    let program = ["/sbin/modprobe", "/usr/sbin/modprobe"]
        .into_iter()
        .find(|path| Path::new(path).exists())
        .unwrap_or("modprobe");
    let output = Command::new(program).args(arguments).output();
    let output = output.context("cannot run modprobe")?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        let line = complaint.lines().next().unwrap_or("modprobe failed");
        bail!("{}", line.replace("FATAL: ", "").replace("ERROR: ", ""));
    }
    Ok(())
}
