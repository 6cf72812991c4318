//! The kernels that guests boot, each with a tree to build modules against.

use crate::cache::{self, Log};
pub use crate::flavour::Flavour;
use crate::sysroot::Sysroot;
use crate::{cross, host, patches};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;
use std::process::Command;

/// Where [`Kernel::command`] finds the system that holds the kernel's packages.
pub const HOME_MOUNT: &str = "/mnt/home";

/// Makes a linked copy of the source `$1` as `$2`, and applies the series to it.
const APPLY_SERIES: &str = r#"rm -rf "$2"; cp -al "$1" "$2"
    cat /mnt/patches/*.patch | patch -p1 -d "$2""#;

/// The kernel mixes its banner into its random numbers. With a fixed banner, a seed of the lab gives
/// the same run on every build of one source.
const FIXED_BANNER: [&str; 4] = [
    "KBUILD_BUILD_TIMESTAMP=1970-01-01",
    "KBUILD_BUILD_USER=uno",
    "KBUILD_BUILD_HOST=uno",
    "KBUILD_BUILD_VERSION=1",
];

/// A kernel that is ready to boot and to build modules for.
#[derive(Clone, Debug)]
pub struct Kernel {
    /// The sysroot that runs it.
    pub sysroot: Sysroot,
    /// The system with its packages and its compiler: `sysroot`, or an older Debian.
    pub home: Sysroot,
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
        let (sysroot, home) = match (flavour, flavour.suite()) {
            (Flavour::Arm64, _) => (cross::sysroot()?, cross::sysroot()?),
            (_, Some(suite)) => (Sysroot::get()?, Sysroot::with_own_kernel(suite)?),
            (_, None) => (Sysroot::get()?, Sysroot::get()?),
        };
        let installed = fs::read_dir(home.root().join("lib/modules"))?.next();
        let debian = installed
            .context("the sysroot has no kernel")??
            .file_name()
            .to_string_lossy()
            .into_owned();
        let (release, variables) = match flavour {
            Flavour::Uml | Flavour::UmlBuiltIn => (format!("{debian}-uml"), vec!["ARCH=um".into()]),
            // KASAN covers Rust only if the C is compiled by LLVM too.
            Flavour::Debug | Flavour::BuiltIn => (
                format!("{debian}-debug"),
                vec![format!("CC={}", sysroot.clang()?)],
            ),
            Flavour::Arm64 => (debian, cross::KBUILD_VARIABLES.map(String::from).into()),
            _ => (debian, vec![]),
        };
        let kernel = Self {
            sysroot,
            home,
            flavour,
            release,
            variables,
        };
        if !flavour.has_c_shell() {
            kernel.unpack_source()?;
        }
        match flavour {
            Flavour::Stock => kernel.regenerate_rust_metadata()?,
            Flavour::Uml => kernel.build("building User-Mode Linux (about 8 minutes)")?,
            Flavour::Debug => kernel.build("building the debug kernel (about 20 minutes)")?,
            Flavour::BuiltIn | Flavour::UmlBuiltIn => kernel.build_with_series()?,
            // The C shell needs only the headers.
            _ => {}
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
            Flavour::Uml | Flavour::UmlBuiltIn => format!("{}/linux", self.tree()),
            Flavour::Debug | Flavour::BuiltIn => format!("{}/arch/x86/boot/bzImage", self.tree()),
            _ => format!("{HOME_MOUNT}/boot/vmlinuz-{}", self.release),
        }
    }

    /// The path in the sysroot of its guests' root, which is made first if need be.
    pub fn guest_root(&self) -> Result<String> {
        match self.flavour {
            Flavour::Arm64 => cross::guest_root(),
            _ => Ok(Sysroot::inside("root")),
        }
    }

    /// A command that runs its arguments in [`Kernel::home`], set up to compile for this kernel.
    pub fn build_command(&self, mounts: &[(&str, &Path)]) -> Command {
        let mut command = self.home.command(mounts);
        command.arg("env").args(&self.variables);
        command
    }

    /// Like [`Sysroot::command`], with [`Kernel::home`] at [`HOME_MOUNT`] too.
    pub fn command(&self, mounts: &[(&str, &Path)]) -> Command {
        let home = self.home.root();
        self.sysroot.command(&[mounts, &[("home", &home)]].concat())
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
            // Mount both trees at the plain kernel's paths, so that make reuses the objects copied from it.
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
        let headers = (self.sysroot.root()).join(format!("usr/src/linux-headers-{}", self.release));
        cache::step(&tree, &self.key(), what, |log| {
            fs::create_dir_all(&tree)?;
            for name in [".config", "Module.symvers"] {
                fs::copy(headers.join(name), tree.join(name))?;
            }
            log.run(self.make().arg("olddefconfig"))?;
            self.check_config("CONFIG_RUST=y")?;
            log.run(self.make().arg("modules_prepare"))
        })?;
        let [built, booted] = [&tree, &headers].map(|dir| configured_version(dir));
        ensure!(
            built? == booted?,
            "the cached source is not that of kernel {}; delete {}",
            self.release,
            cache::dir()?.display()
        );
        Ok(())
    }

    fn build(&self, what: &str) -> Result<()> {
        let tree = self.sysroot.cached(self.flavour.name());
        let key = cache::key((self.key(), FIXED_BANNER));
        cache::step(&tree, &key, what, |log| self.compile(log))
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
        log.run(self.make().args(FIXED_BANNER).arg("all"))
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

/// The version of Linux that a tree's `.config` was made for.
fn configured_version(tree: &Path) -> Result<String> {
    let config = fs::read_to_string(tree.join(".config"))?;
    let title = config.lines().find(|line| line.starts_with("# Linux/"));
    let version = title.and_then(|title| title.split(' ').nth(2));
    Ok(version.context("a .config has no version")?.to_owned())
}
