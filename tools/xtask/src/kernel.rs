//! The kernels that guests boot, each with a tree to build modules against.

use crate::cache;
use crate::host;
use crate::sysroot::Sysroot;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::process::Command;

const UML_CONFIG: &str = include_str!("../assets/uml.config");

/// Which kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flavour {
    /// Debian's binary, unmodified.
    Stock,
    /// User-Mode Linux, built from the same source.
    Uml,
}

impl Flavour {
    /// The name of its build tree in the cache.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stock => "stock",
            Self::Uml => "uml",
        }
    }
}

/// A kernel that is ready to boot and to build modules for.
#[derive(Clone, Debug)]
pub struct Kernel {
    /// The sysroot that it came from.
    pub sysroot: Sysroot,
    /// Which kernel it is.
    pub flavour: Flavour,
    /// What `uname -r` prints.
    pub release: String,
}

impl Kernel {
    /// The kernel, prepared first if need be.
    pub fn get(flavour: Flavour) -> Result<Self> {
        let sysroot = Sysroot::get()?;
        let installed = fs::read_dir(sysroot.root().join("usr/lib/modules"))?.next();
        let debian = installed
            .context("the sysroot has no kernel")??
            .file_name()
            .to_string_lossy()
            .into_owned();
        let release = match flavour {
            Flavour::Stock => debian,
            Flavour::Uml => format!("{debian}-uml"),
        };
        let kernel = Self {
            sysroot,
            flavour,
            release,
        };
        kernel.unpack_source()?;
        match flavour {
            Flavour::Stock => kernel.regenerate_rust_metadata()?,
            Flavour::Uml => kernel.build_uml()?,
        }
        Ok(kernel)
    }

    /// Changes whenever modules must be built again for this kernel.
    pub fn key(&self) -> String {
        cache::key((
            &self.release,
            (self.flavour == Flavour::Uml).then_some(UML_CONFIG),
        ))
    }

    /// The build tree's path in the sysroot.
    pub fn tree(&self) -> String {
        Sysroot::inside(self.flavour.name())
    }

    /// The variables that every `make` for this kernel needs.
    pub fn make_variables(&self) -> Vec<String> {
        let mut variables = vec![
            format!("-j{}", host::jobs()),
            format!("KERNELRELEASE={}", self.release),
        ];
        if self.flavour == Flavour::Uml {
            variables.push("ARCH=um".into());
        }
        variables
    }

    fn make(&self) -> Command {
        let mut make = self.sysroot.command(&[]);
        make.args([
            "make",
            "-C",
            &Sysroot::inside("source"),
            &format!("O={}", self.tree()),
        ]);
        make.args(self.make_variables());
        make
    }

    fn unpack_source(&self) -> Result<()> {
        let source = self.sysroot.cached("source");
        cache::step(
            &source,
            "unpacked",
            "unpacking the kernel's source",
            |log| {
                cache::clear(&source)?;
                fs::create_dir(&source)?;
                let unpack =
                    r#"tar -xf /usr/src/linux-source-*.tar.xz --strip-components=1 -C "$0""#;
                log.run(self.sysroot.command(&[]).args([
                    "sh",
                    "-c",
                    unpack,
                    &Sysroot::inside("source"),
                ]))
            },
        )
    }

    /// Debian's headers lack the `kernel` crate's metadata. The same source,
    /// configuration and compiler give it again, with the same symbol names.
    fn regenerate_rust_metadata(&self) -> Result<()> {
        let tree = self.sysroot.cached(self.flavour.name());
        let what = "regenerating the kernel's Rust metadata (about 2 minutes)";
        cache::step(&tree, &self.key(), what, |log| {
            fs::create_dir_all(&tree)?;
            let headers = self
                .sysroot
                .root()
                .join(format!("usr/src/linux-headers-{}", self.release));
            for name in [".config", "Module.symvers"] {
                fs::copy(headers.join(name), tree.join(name))?;
            }
            log.run(self.make().arg("olddefconfig"))?;
            self.check_config("CONFIG_RUST=y")?;
            log.run(self.make().arg("modules_prepare"))
        })
    }

    fn build_uml(&self) -> Result<()> {
        let tree = self.sysroot.cached(self.flavour.name());
        cache::step(
            &tree,
            &self.key(),
            "building User-Mode Linux (about 8 minutes)",
            |log| {
                fs::write(self.sysroot.cached("uml.config"), UML_CONFIG)?;
                let wanted = format!("KCONFIG_ALLCONFIG={}", Sysroot::inside("uml.config"));
                log.run(self.make().args([&wanted, "allnoconfig"]))?;
                self.check_config(UML_CONFIG)?;
                log.run(self.make().args(["linux", "modules"]))
            },
        )
    }

    /// Kconfig silently drops an option whose dependencies are not met.
    fn check_config(&self, wanted: &str) -> Result<()> {
        let config = fs::read_to_string(self.sysroot.cached(self.flavour.name()).join(".config"))?;
        for option in wanted.lines().filter(|line| line.starts_with("CONFIG_")) {
            ensure!(
                config.lines().any(|line| line == option),
                "kernel {} cannot have {option}",
                self.release
            );
        }
        Ok(())
    }
}
