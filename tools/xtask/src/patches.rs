//! `cargo xtask patches`: the series that puts `kmod/` into a kernel tree as `net/uno/`.
//!
//! It depends on nothing but this checkout's files, so it is the same wherever it is made.

use crate::sources::{is_kernel_source, packaging};
use crate::{cache, host};
use anyhow::Result;
use std::fs;
use std::path::PathBuf;

/// What makes a file a patch to `git am`. The date is that of the first version.
const MAIL_HEADER: &str = "\
From 0000000000000000000000000000000000000000 Mon Sep 17 00:00:00 2001
From: The Uno for Linux authors <uno@example.invalid>
Date: Sun, 20 Dec 2026 00:00:00 +0000
MIME-Version: 1.0
Content-Type: text/plain; charset=UTF-8
Content-Transfer-Encoding: 8bit
";

/// The series leaves out the test files, so it drops this line too, or `make rustfmt` would fail.
const TEST_MODULE: &str = "#[cfg(test)]\nmod tests;\n";

/// Each patch's part of `kmod/`, its subject and its message. The last adds the build.
const SERIES: [(Option<&str>, &str, &str); 5] = [
    (
        Some("net"),
        "add Rust abstractions for congestion control and qdiscs",
        "The kernel crate has none for tcp_congestion_ops or Qdisc_ops. Add safe\n\
         traits for both, and module parameters that can be written at run time.\n\
         All of the unsafe code of the modules that follow is here.",
    ),
    (
        Some("cc"),
        "add the control law and the phantom counter",
        "This is the logic of Uno (Bonato, Abdous et al., SC '25), without unsafe\n\
         code, allocation or floats. Userspace compiles the same source, which is\n\
         why it is dual-licensed.",
    ),
    (
        Some("tcp_uno.rs"),
        "add the TCP congestion control",
        "Flows inside a datacenter and between datacenters differ a hundredfold in\n\
         RTT, and under DCTCP the short ones take most of a port. UnoCC reacts to\n\
         ECN on one time scale for both, so they get equal shares.",
    ),
    (
        Some("sch_phantom.rs"),
        "add the phantom queue",
        "A port's buffer is far smaller than the BDP between datacenters. Mark ECN\n\
         from a virtual queue that drains a little slower than the link, so that\n\
         senders slow down while the real queue is still empty.",
    ),
    (
        None,
        "add Kconfig, the build and documentation",
        "Add TCP_CONG_UNO and NET_SCH_PHANTOM, each as a module or built in.",
    ),
];

/// Where the series is kept.
pub fn dir() -> PathBuf {
    host::checkout().join("patches")
}

/// Each patch's file and text, in order.
pub fn generate() -> Result<Vec<(PathBuf, String)>> {
    let mut patches = Vec::new();
    for (number, (part, subject, message)) in (1..).zip(SERIES) {
        let diff = part.map_or_else(build_diff, source_diff)?;
        let words: Vec<_> = subject
            .split([' ', ','])
            .filter(|word| !word.is_empty())
            .collect();
        let total = SERIES.len();
        patches.push((
            dir().join(format!("{number:04}-{}.patch", words.join("-"))),
            format!(
                "{MAIL_HEADER}Subject: [PATCH {number}/{total}] net: uno: {subject}\n\n{message}\n---\n{diff}"
            ),
        ));
    }
    Ok(patches)
}

/// Replaces the kept series with [`generate`]'s.
pub fn write() -> Result<()> {
    let patches = generate()?;
    cache::clear(&dir())?;
    fs::create_dir(dir())?;
    for (path, text) in patches {
        fs::write(path, text)?;
    }
    Ok(())
}

fn source_diff(part: &str) -> Result<String> {
    let kmod = host::checkout().join("kmod");
    let mut diff = String::new();
    for file in host::files_below(&kmod)? {
        let name = file.strip_prefix(&kmod)?;
        if name.starts_with(part) && is_kernel_source(name) {
            let text = fs::read_to_string(&file)?.replace(TEST_MODULE, "");
            diff += &new_file(&format!("net/uno/{}", name.display()), &text);
        }
    }
    Ok(diff)
}

fn build_diff() -> Result<String> {
    let read = |name| fs::read_to_string(packaging("series").join(name));
    Ok(read("hooks.diff")?
        + &new_file("Documentation/networking/uno.rst", &read("uno.rst")?)
        + &new_file("net/uno/Kbuild", &read("Kbuild")?)
        + &new_file("net/uno/Kconfig", &read("Kconfig")?))
}

fn new_file(path: &str, text: &str) -> String {
    let lines: Vec<_> = text
        .trim_end()
        .lines()
        .map(|line| format!("+{line}\n"))
        .collect();
    format!(
        "diff --git a/{path} b/{path}\nnew file mode 100644\n--- /dev/null\n+++ b/{path}\n@@ -0,0 +1,{} @@\n{}",
        lines.len(),
        lines.concat()
    )
}
