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
         make -s -C /mnt/kmod preflight KDIR=/tmp OUT=/tmp/out UNO_SHELL=rust {variables}",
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
            "build the C shell",
        ),
        (
            "sed -i '3s/ [0-9.]* / 5.4.2 /' .config",
            "",
            "older than 5.10",
            "boot a newer",
        ),
        ("", "UNO_SHELL=go", "no shell called go", "set UNO_SHELL"),
        (
            "",
            "UNO_SHELL=c RUSTC=rustc-0",
            "rustc-0 is missing",
            "install one",
        ),
        (
            "sed -i /^CONFIG_X86_64=/d .config",
            "UNO_SHELL=c",
            "not for x86-64",
            "use a kernel",
        ),
        (
            "sed -i '3s/ [0-9.]* / 6.18.2 /' .config",
            "",
            "older than 7.2",
            "build the C shell",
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

#[test]
fn the_rust_shell_is_picked_where_it_can_be_built_and_the_c_shell_elsewhere() {
    for (prepare, variables, answer) in [
        ("", "", "in the Rust shell"),
        ("sed -i /^CONFIG_RUST=/d .config", "", "in the C shell"),
        ("", "KSOURCE=/nowhere", "in the C shell"),
    ] {
        let shown = preflight(prepare, &format!("UNO_SHELL= {variables}")).unwrap();
        assert!(shown.contains(answer), "{shown}");
    }
}

#[test]
fn logic_that_lacks_any_of_the_kernels_hardening_is_refused_with_the_reason() {
    let hardened = "-O2 -fno-pic -mcmodel=kernel -mno-sse -mno-red-zone -fcf-protection=branch \
        -mfunction-return=thunk-extern -mindirect-branch=thunk-extern -fno-stack-protector \
        -fpatchable-function-entry=16,16";
    let source = "struct big { long a[4]; } g; void (*hook)(void); \
        long spill(long x) { volatile long y = x; return y; } \
        void *clear(void) { g = (struct big){0}; hook(); return &g; }";
    let check = |flags: &str| {
        let compile = format!(
            "mkdir logic; echo '{source}' | gcc {hardened} {flags} -xc -c - -o logic/tcp_uno.o_shipped
             cp logic/tcp_uno.o_shipped logic/sch_phantom.o_shipped"
        );
        preflight(&compile, "UNO_SHELL=c LOGIC=/tmp/logic")
    };
    check("").unwrap();
    for (flags, reason) in [
        ("-mfunction-return=keep", "return thunk"),
        ("-mindirect-branch=keep", "retpoline"),
        ("-fcf-protection=none", "IBT"),
        ("-mred-zone", "red zone"),
        ("-mred-zone -fno-omit-frame-pointer -O0", "red zone"),
        ("-msse2", "vector"),
        ("-mcmodel=small", "code model"),
        ("-fpatchable-function-entry=0", "call depth"),
    ] {
        let refusal = check(flags).unwrap_err();
        assert!(refusal.contains(reason), "{flags}: {refusal}");
    }
}
