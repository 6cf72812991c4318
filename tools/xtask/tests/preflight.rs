//! `make -C kmod preflight`, with Debian's headers and toolchain and each thing wrong in turn.

use xtask::host;
use xtask::kernel::{Flavour, Kernel};
use xtask::sysroot::Sysroot;

/// Runs `prepare` on a copy of the headers' configuration, and then the preflight.
fn preflight(prepare: &str, variables: &str) -> Result<String, String> {
    let kernel = Kernel::get(Flavour::Stock).unwrap();
    let script = format!(
        "cd /lib/modules/{}/build; cp --parents .config include/generated/utsrelease.h /tmp; cd /tmp
         {prepare}
         make -s -C /mnt/kmod preflight KDIR=/tmp OUT=/tmp/out {variables}",
        kernel.release
    );
    let mut command = kernel
        .sysroot
        .command(&[("kmod", &host::checkout().join("kmod"))]);
    host::read(command.args(["sh", "-ec", &script])).map_err(|error| error.to_string())
}

#[test]
fn the_preflight_names_each_cause_and_its_fix() {
    let other_source =
        "mkdir old; printf 'VERSION = 6\\nPATCHLEVEL = 1\\nSUBLEVEL = 2\\n' >old/Makefile";
    for (prepare, variables, cause, fix) in [
        (
            "",
            "KDIR=/nowhere",
            "no kernel headers in /nowhere",
            "apt install linux-headers",
        ),
        (
            "sed -i /^CONFIG_RUST=/d .config",
            "",
            "without CONFIG_RUST",
            "boot one",
        ),
        ("echo CONFIG_CFI=y >>.config", "", "CONFIG_CFI", "boot one"),
        (
            "sed -i '3s/ [0-9.]* / 6.18.2 /' .config",
            "",
            "older than",
            "boot a newer",
        ),
        (
            "sed -i 's/\"rustc 1/\"rustc 0/' .config",
            "",
            "built by rustc 0.",
            "install that very",
        ),
        (
            "",
            "BINDGEN=bindgen-0",
            "bindgen-0 is not installed",
            "apt install bindgen",
        ),
        (
            "",
            "KSOURCE=/nowhere",
            "no Rust metadata",
            "apt install linux-source",
        ),
        (
            other_source,
            "KSOURCE=/tmp/old",
            "is Linux 6.1.2",
            "apt install linux-source",
        ),
        (
            "",
            "RUST_LIB_SRC=/nowhere",
            "core library",
            "apt install rust-src",
        ),
    ] {
        let refusal = preflight(prepare, variables).unwrap_err();
        assert!(
            refusal.contains(cause) && refusal.contains(&format!("fix: {fix}")),
            "{refusal}"
        );
    }
}

#[test]
fn the_preflight_finds_debians_compiler_behind_another() {
    let hide = "printf '#!/bin/sh\\necho rustc 2.0.0' >rustc; chmod +x rustc; PATH=/tmp:$PATH";
    let answer = preflight(hide, "").unwrap();
    assert!(answer.contains("with /usr/bin/rustc"), "{answer}");
}

#[test]
fn the_preflight_needs_no_source_where_the_metadata_is_shipped() {
    let tree = Sysroot::inside(Flavour::Stock.name());
    preflight("", &format!("KDIR={tree} KSOURCE=/nowhere")).unwrap();
}
