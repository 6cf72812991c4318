//! The kernels that guests boot, each with a tree to build modules against.

use crate::cache::{self, Log};
use crate::sysroot::Sysroot;
use crate::{host, patches};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::process::Command;

const GUEST_CONFIG: &str = include_str!("../assets/guest.config");
const UML_CONFIG: &str = include_str!("../assets/uml.config");
const DEBUG_CONFIG: &str = include_str!("../assets/debug.config");
const BUILT_IN_CONFIG: &str = "CONFIG_TCP_CONG_UNO=y\nCONFIG_NET_SCH_PHANTOM=y\n";

/// Makes a linked copy of the source `$1` as `$2`, and applies the series to it.
const APPLY_SERIES: &str = r#"rm -rf "$2"; cp -al "$1" "$2"
    cat /mnt/patches/*.patch | patch -p1 -d "$2""#;

/// Which kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
pub enum Flavour {
    /// Debian's binary, unmodified.
    Stock,
    /// User-Mode Linux, built from the same source.
    #[value(skip)]
    Uml,
    /// Built from the same source, with KASAN, lockdep and kmemleak.
    Debug,
    /// The debug kernel, with the series in patches/ applied and built in.
    BuiltIn,
    /// The same of User-Mode Linux.
    #[value(skip)]
    UmlBuiltIn,
}

impl Flavour {
    /// The name of its build tree in the cache.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stock => "stock",
            Self::Uml => "uml",
            Self::Debug => "debug",
            Self::BuiltIn => "built-in",
            Self::UmlBuiltIn => "uml-built-in",
        }
    }

    /// The same kernel without the series.
    pub fn plain(self) -> Self {
        match self {
            Self::BuiltIn => Self::Debug,
            Self::UmlBuiltIn => Self::Uml,
            plain => plain,
        }
    }

    /// Whether Uno is built into it.
    pub fn has_series(self) -> bool {
        self != self.plain()
    }

    /// The options that it is built with. Debian's binary has its own.
    fn config(self) -> String {
        match self {
            Self::Stock => String::new(),
            Self::Uml => [GUEST_CONFIG, UML_CONFIG].concat(),
            Self::Debug => [GUEST_CONFIG, DEBUG_CONFIG].concat(),
            Self::BuiltIn | Self::UmlBuiltIn => self.plain().config() + BUILT_IN_CONFIG,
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
    /// What `make` is told beyond the release.
    variables: Vec<String>,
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
        let (release, variables) = match flavour {
            Flavour::Stock => (debian, vec![]),
            Flavour::Uml | Flavour::UmlBuiltIn => (format!("{debian}-uml"), vec!["ARCH=um".into()]),
            // KASAN covers Rust only if the C is compiled by LLVM too.
            Flavour::Debug | Flavour::BuiltIn => (
                format!("{debian}-debug"),
                vec![format!("CC={}", sysroot.clang()?)],
            ),
        };
        let kernel = Self {
            sysroot,
            flavour,
            release,
            variables,
        };
        kernel.unpack_source()?;
        match flavour {
            Flavour::Stock => kernel.regenerate_rust_metadata()?,
            Flavour::Uml => kernel.build("building User-Mode Linux (about 8 minutes)")?,
            Flavour::Debug => kernel.build("building the debug kernel (about 20 minutes)")?,
            Flavour::BuiltIn | Flavour::UmlBuiltIn => kernel.build_with_series()?,
        }
        Ok(kernel)
    }

    /// Changes whenever modules must be built again for this kernel.
    pub fn key(&self) -> String {
        cache::key((&self.release, self.flavour.config()))
    }

    /// The path in the sysroot of what an engine boots.
    pub fn image(&self) -> String {
        match self.flavour {
            Flavour::Stock => format!("/boot/vmlinuz-{}", self.release),
            Flavour::Uml | Flavour::UmlBuiltIn => format!("{}/linux", self.tree()),
            Flavour::Debug | Flavour::BuiltIn => format!("{}/arch/x86/boot/bzImage", self.tree()),
        }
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
        variables.extend_from_slice(&self.variables);
        variables
    }

    fn make(&self) -> Command {
        let mut make = self.sysroot.command(&[]);
        let mut tree = self.tree();
        if self.flavour.has_series() {
            // In the plain kernel's places, so that the copies of its objects are up to date.
            tree = Sysroot::inside(self.flavour.plain().name());
            let script = r#"mount --bind "$0" "$1"; mount --bind "$2" "$3"; shift 3; exec "$@""#;
            make.args(["sh", "-ec", script]);
            make.args([self.patched_source(), Sysroot::inside("source")]);
            make.args([&self.tree(), &tree]);
        }
        make.args([
            "make",
            "-C",
            &Sysroot::inside("source"),
            &format!("O={tree}"),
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

    fn build(&self, what: &str) -> Result<()> {
        let tree = self.sysroot.cached(self.flavour.name());
        cache::step(&tree, &self.key(), what, |log| self.compile(log))
    }

    fn patched_source(&self) -> String {
        format!("{}-source", self.tree())
    }

    /// Starts from a copy of the plain kernel's tree, so that little more than Uno is compiled.
    fn build_with_series(&self) -> Result<()> {
        let plain = Self::get(self.flavour.plain())?;
        let series = host::files_below(&patches::dir())?
            .into_iter()
            .map(fs::read);
        let key = cache::key((self.key(), series.collect::<Result<Vec<_>, _>>()?));
        let tree = self.sysroot.cached(self.flavour.name());
        let what = "building the patch series into a kernel (about 2 minutes)";
        cache::step(&tree, &key, what, |log| {
            cache::clear(&tree)?;
            let mut copy = self.sysroot.command(&[]);
            log.run(copy.args(["cp", "-a", &plain.tree(), &self.tree()]))?;
            let mut apply = self.sysroot.command(&[("patches", &patches::dir())]);
            apply.args(["sh", "-ec", APPLY_SERIES, "apply"]);
            log.run(apply.args([Sysroot::inside("source"), self.patched_source()]))?;
            self.compile(log)
        })
    }

    fn compile(&self, log: &Log) -> Result<()> {
        let config = self.flavour.config();
        let name = format!("{}.config", self.flavour.name());
        fs::write(self.sysroot.cached(&name), &config)?;
        let wanted = format!("KCONFIG_ALLCONFIG={}", Sysroot::inside(&name));
        log.run(self.make().args([&wanted, "allnoconfig"]))?;
        self.check_config(&config)?;
        log.run(self.make().arg("all"))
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
