//! This checkout's kernel modules, built and laid out for `modprobe`.

use crate::cache;
use crate::host;
use crate::kernel::{Flavour, Kernel};
use crate::sysroot::Sysroot;
use anyhow::Result;
use std::fs;
use std::path::{Path, PathBuf};

/// Directories with a `Kbuild`: the product, then the lab's baselines.
pub const SOURCES: [&str; 2] = ["kmod", "qemu-tests/baselines"];

/// Builds the modules if their source has changed, and returns the `.ko` files.
pub fn build(kernel: &Kernel) -> Result<Vec<PathBuf>> {
    make(kernel, "modules", "building the modules", &[])
}

/// Runs clippy over the modules with the kernel's lints, denying warnings.
pub fn lint(kernel: &Kernel) -> Result<()> {
    make(
        kernel,
        "clippy",
        "linting the modules",
        &["CLIPPY=1", "KRUSTFLAGS=-Dwarnings", "KCFLAGS=-Werror"],
    )
    .map(drop)
}

fn make(kernel: &Kernel, job: &str, what: &str, variables: &[&str]) -> Result<Vec<PathBuf>> {
    let mut sources = Vec::new();
    for dir in SOURCES {
        for file in host::files_below(&host::checkout().join(dir))? {
            sources.push((fs::read(&file)?, file));
        }
    }
    let name = format!(
        "{job}/{}-{}",
        kernel.flavour.name(),
        cache::key(host::checkout())
    );
    let output = kernel.sysroot.cached(&name);
    cache::step(&output, &cache::key((kernel.key(), sources)), what, |log| {
        for dir in SOURCES {
            fs::create_dir_all(output.join(dir))?;
            let mut make = kernel.sysroot.command(&[("checkout", host::checkout())]);
            make.args([
                "make",
                "-C",
                &kernel.tree(),
                &format!("M=/mnt/checkout/{dir}"),
            ]);
            make.arg(format!("MO={}/{dir}", Sysroot::inside(&name)));
            log.run(
                make.args(kernel.make_variables())
                    .args(variables)
                    .arg("modules"),
            )?;
        }
        Ok(())
    })?;
    let mut modules = Vec::new();
    for dir in SOURCES {
        let order = fs::read_to_string(output.join(dir).join("modules.order"))?;
        modules.extend(
            order
                .lines()
                .map(|object| output.join(dir).join(object).with_extension("ko")),
        );
    }
    Ok(modules)
}

/// Puts the modules and their index into `root`, a layer over the sysroot.
pub fn install(kernel: &Kernel, root: &Path) -> Result<()> {
    let modules = if kernel.flavour.has_series() {
        Vec::new()
    } else {
        build(kernel)?
    };
    let dir = root.join("usr/lib/modules").join(&kernel.release);
    copy_into(&modules, &dir.join("updates"))?;
    for file in fs::read_dir(index(kernel, &modules)?)? {
        let file = file?;
        if file.file_type()?.is_file() {
            fs::copy(file.path(), dir.join(file.file_name()))?;
        }
    }
    Ok(())
}

fn copy_into(files: &[PathBuf], dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)?;
    for file in files {
        fs::copy(file, dir.join(file.file_name().unwrap_or_default()))?;
    }
    Ok(())
}

/// Runs depmod, which takes too long over Debian's modules to do on every build.
/// Our modules depend on no others, so only their names and aliases matter.
fn index(kernel: &Kernel, modules: &[PathBuf]) -> Result<PathBuf> {
    let mut identities = Vec::new();
    for module in modules {
        let bytes = fs::read(module)?;
        let is_identity = |text: &&[u8]| text.starts_with(b"alias=") || text.starts_with(b"name=");
        identities.extend(
            bytes
                .split(|byte| *byte == 0)
                .filter(is_identity)
                .map(<[u8]>::to_vec),
        );
    }
    let key = cache::key((kernel.key(), identities));
    let name = format!("depmod/{key}");
    let base = kernel.sysroot.cached(&name);
    let dir = base.join("usr/lib/modules").join(&kernel.release);
    cache::step(&base, &key, "indexing the modules", |log| {
        cache::clear(&base)?;
        copy_into(modules, &dir.join("updates"))?;
        std::os::unix::fs::symlink("usr/lib", base.join("lib"))?;
        let lists = match kernel.flavour {
            Flavour::Stock => {
                let installed = format!("usr/lib/modules/{}", kernel.release);
                std::os::unix::fs::symlink(format!("/{installed}/kernel"), dir.join("kernel"))?;
                kernel.sysroot.root().join(installed)
            }
            _ => kernel.sysroot.cached(kernel.flavour.name()),
        };
        copy_into(
            &[
                "modules.order",
                "modules.builtin",
                "modules.builtin.modinfo",
            ]
            .map(|list| lists.join(list)),
            &dir,
        )?;
        log.run(kernel.sysroot.command(&[]).args([
            "depmod",
            "-b",
            &Sysroot::inside(&name),
            &kernel.release,
        ]))
    })?;
    Ok(dir)
}
