//! The series in `patches/`, against the source of the kernel that guests boot.

use std::fs;
use std::path::Path;
use std::process::Command;
use xtask::kernel::{Flavour, Kernel};
use xtask::sysroot::Sysroot;
use xtask::{cache, host, patches};

#[test]
fn the_patch_series_is_current() {
    let read = |path| (fs::read_to_string(&path).unwrap(), path);
    let kept = host::files_below(&patches::dir())
        .unwrap()
        .into_iter()
        .map(read);
    let fresh = patches::generate().unwrap().into_iter();
    assert!(
        kept.eq(fresh.map(|(path, text)| (text, path))),
        "run `cargo xtask patches`"
    );
}

#[test]
fn the_patch_series_applies() {
    let source = Kernel::get(Flavour::Stock)
        .unwrap()
        .sysroot
        .cached("source");
    let tree = Path::new(env!("CARGO_TARGET_TMPDIR")).join("series");
    cache::clear(&tree).unwrap();
    assert!(!source.join("net/uno").exists());
    for file in [
        "Documentation/networking/index.rst",
        "net/Kconfig",
        "net/Makefile",
    ] {
        fs::create_dir_all(tree.join(file).parent().unwrap()).unwrap();
        fs::copy(source.join(file), tree.join(file)).unwrap();
    }
    let script = r#"git init; git config user.name test; git config user.email test@example.invalid
        git add .; git commit -m base; git am --whitespace=error "$@""#;
    let mut git = Command::new("sh");
    git.current_dir(&tree).env("GIT_CONFIG_GLOBAL", "/dev/null");
    git.args(["-ec", script, "git"]);
    host::read(git.args(host::files_below(&patches::dir()).unwrap())).unwrap();
    for file in [
        "Kconfig",
        "tcp_uno.rs",
        "sch_phantom.rs",
        "net/mod.rs",
        "cc/src/lib.rs",
    ] {
        assert!(tree.join("net/uno").join(file).exists(), "{file}");
    }
}

/// Whoever submits the series signs it off and enters it in MAINTAINERS.
#[test]
fn the_patch_series_is_clean_under_checkpatch() {
    let kernel = Kernel::get(Flavour::Stock).unwrap();
    let script = r#"cd "$0" && scripts/checkpatch.pl --show-types --no-signoff \
        --ignore FILE_PATH_CHANGES /mnt/patches/*.patch >&2"#;
    let mut checkpatch = kernel.sysroot.command(&[("patches", &patches::dir())]);
    checkpatch.args(["sh", "-c", script, &Sysroot::inside("source")]);
    host::read(&mut checkpatch).unwrap_or_else(|error| panic!("{error}"));
}
