// SPDX-License-Identifier: GPL-2.0-only

//! The kernels that the modules are built for, all from Debian's source package.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{bail, ensure, Context, Result};

use crate::dkms::System;
use crate::flavor::{OLDEST_SERIES, SERIES};
use crate::root::SUITE;
use crate::{lock, Arch, CommandExt, Flavor, Root, Step};

const DEBIAN_FLAVOR: &str = "cloud-amd64";
/// The `linux-PART-RELEASE` packages that make up the stock kernel.
const PARTS: [&str; 4] = ["base", "binary", "headers", "modules"];
const DEBUG_CONFIG: &str = include_str!("../debug.config");

const RUST_METADATA: &str = include_str!("../../rust-metadata.sh");

/// Unpacks the packages in the folder `$3` into `debs`, and takes out what guests boot.
const UNPACK_BINARIES: &str = r#"
    release=$1 jobs=$2
    rm -rf debs lib
    for deb in "$3"/*64.deb; do
        dpkg-deb --fsys-tarfile "$deb" | tar --extract --no-same-owner --one-top-level=debs
    done
    mkdir -p build lib/modules
    mv "debs/usr/lib/modules/$release" lib/modules/
    mv "lib/modules/$release/vmlinuz" .
    rm -f "lib/modules/$release"/{build,source}
    rm -rf "lib/modules/$release"/kernel/{sound,drivers/{gpu,media,net/{ethernet,wireless}}}
    # Emulated guests are slow to decompress.
    find lib -name '*.ko.xz' -exec xz --decompress {} +
"#;

/// A kernel that is ready to boot and to build modules against.
///
/// Its folder holds `vmlinuz`, `lib/modules/RELEASE` and, unless DKMS builds for it, the object
/// tree `build`.
#[derive(Clone, Debug)]
pub struct Kernel {
    root: Root,
    flavor: Flavor,
    arch: Arch,
    dkms: Option<System>,
    release: String,
    recipe: String,
    dir: PathBuf,
    source: PathBuf,
}

impl Kernel {
    /// Opens the kernel, fetching and preparing whatever the cache lacks.
    pub fn ensure(root: &Root, flavor: Flavor, arch: Arch) -> Result<Self> {
        ensure!(
            flavor != Flavor::Debug || arch == Arch::Amd64,
            "the debug kernel is built for amd64 only: choose another with --kernel"
        );
        let cache = root.cache();
        let title = format!("Downloading Debian's Linux {SERIES}");
        let wanted = format!("{SERIES} {DEBIAN_FLAVOR} {PARTS:?}");
        let debs = cache.step("debs", &title, &wanted, |step| download(root, step, SERIES))?;
        let debian_release = fs::read_to_string(debs.join("release"))?;

        let title = "Unpacking the kernel's source";
        let source = cache.step("linux", title, &debian_release, |step| unpack(root, step))?;

        let rustc = root.command("rustc").arg("--version").read()?;
        let mut recipe = format!("{debian_release}\n{rustc}");
        let mut dkms = None;
        let dir = match (flavor, arch) {
            (Flavor::Stock, Arch::Amd64) => {
                let title = "Generating the stock kernel's Rust metadata (a few minutes)";
                cache.step("stock", title, &recipe, |step| {
                    prepare_stock(root, step, &debian_release)
                })?
            }
            (Flavor::Debug, _) => {
                recipe += &settings(DEBUG_CONFIG).collect::<Vec<_>>().join("\n");
                let title = "Building the debug kernel (about half an hour on two cores)";
                cache.step("debug", title, &recipe, |step| build_debug(root, step))?
            }
            (Flavor::Oldest, Arch::Amd64) => {
                let name = format!("debs-{flavor}");
                let title = format!("Downloading Debian's Linux {flavor}");
                let wanted = format!("{DEBIAN_FLAVOR} {PARTS:?}");
                let debs = cache.step(&name, &title, &wanted, |step| {
                    download(root, step, OLDEST_SERIES)
                })?;
                let release = fs::read_to_string(debs.join("release"))?;
                recipe = format!("{release}\n{rustc}{RUST_METADATA}");
                let title = format!("Generating the Rust metadata of Linux {flavor}");
                cache.step(OLDEST_SERIES, &title, &recipe, |step| {
                    prepare_as_dkms_does(root, step, &release, &debs)
                })?
            }
            _ => {
                let name = flavor.name(arch);
                let system = System::ensure(root, &name, flavor, arch)?;
                recipe = system.release()?;
                let title = format!("Unpacking Linux {recipe}");
                let packages = root.inside(&dkms.insert(system).packages())?;
                cache.step(&name, &title, &recipe, |step| {
                    let script = [UNPACK_BINARIES, "rm -r debs build"].concat();
                    let mut shell = root.shell(step.dir(), &script)?;
                    step.run(shell.args([&recipe, &jobs()]).arg(packages))
                })?
            }
        };
        let release = match dkms {
            Some(_) => recipe.clone(),
            None => fs::read_to_string(dir.join("build/include/config/kernel.release"))?,
        };
        Ok(Self {
            root: root.clone(),
            flavor,
            arch,
            dkms,
            release: release.trim().to_owned(),
            recipe,
            dir,
            source,
        })
    }

    /// The build root that holds this kernel's toolchain.
    pub fn root(&self) -> &Root {
        &self.root
    }

    /// Which kernel this is.
    pub fn flavor(&self) -> Flavor {
        self.flavor
    }

    /// What it runs on.
    pub fn arch(&self) -> Arch {
        self.arch
    }

    /// A name for the folders that hold what is made for this kernel.
    pub fn name(&self) -> String {
        self.flavor.name(self.arch)
    }

    /// What `uname -r` prints.
    pub fn release(&self) -> &str {
        &self.release
    }

    /// What the kernel is made from. A step that copies from it counts this among its inputs.
    pub fn recipe(&self) -> &str {
        &self.recipe
    }

    /// The kernel's folder in the cache.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The source tree of the stock and debug kernels.
    pub fn source(&self) -> &Path {
        &self.source
    }

    /// Builds the checkout's modules in `out`, with more `arguments` for Kbuild, and lists them.
    ///
    /// DKMS takes no arguments, so it builds none of the modules that only tests load.
    pub fn build_modules(
        &self,
        out: &Path,
        arguments: &[impl AsRef<OsStr>],
    ) -> Result<Vec<PathBuf>> {
        let _building = lock(&out.join(".lock"), "Building the modules")?;
        if let Some(system) = &self.dkms {
            return system.build_modules(&self.root, out);
        }
        // Objects do not record which kernel's Rust metadata they were built against.
        let stamp = out.join(".kernel");
        if fs::read_to_string(&stamp).is_ok_and(|recipe| recipe != self.recipe) {
            self.kbuild(out)?.arg("clean").run()?;
        }
        fs::write(stamp, &self.recipe)?;

        let built = self.kbuild(out)?.args(arguments).arg("modules").run();
        built.context("the modules do not build")?;
        let order = fs::read_to_string(out.join("modules.order"))?;
        Ok(order
            .lines()
            .map(|object| out.join(object).with_extension("ko"))
            .collect())
    }

    fn kbuild(&self, out: &Path) -> Result<Command> {
        let options = ["--bind".as_ref(), out.as_os_str(), "/mnt".as_ref()];
        let mut make = self.root.command_with(options, "make");
        make.args(["--no-print-directory", "M=/src", "MO=/mnt", &jobs()]);
        make.args(self.make_arguments()?);
        Ok(make)
    }

    /// What `make` needs, in the build root, to build any module for this kernel.
    pub fn make_arguments(&self) -> Result<Vec<String>> {
        ensure!(
            self.dkms.is_none(),
            "for Linux {}, only the checkout's own modules can be built, by DKMS: \
             choose the stock kernel on amd64",
            self.release
        );
        let mut arguments = vec![
            format!("--directory=/cache/{}/build", self.flavor),
            format!("KERNELRELEASE={}", self.release),
            // BTF needs the kernel's `vmlinux`; without one, Kbuild says so for every module.
            "CONFIG_DEBUG_INFO_BTF_MODULES=".into(),
        ];
        arguments.extend((self.flavor == Flavor::Debug).then(|| "LLVM=1".into()));
        Ok(arguments)
    }
}

fn jobs() -> String {
    format!(
        "-j{}",
        std::thread::available_parallelism().map_or(1, usize::from)
    )
}

fn download(root: &Root, step: &mut Step, series: &str) -> Result<()> {
    let dir = step.dir().to_owned();
    fs::create_dir_all(dir.join("lists/partial"))?;
    step.run(
        root.apt(&dir, "apt-get")?
            .args(["update", "--error-on=any"]),
    )?;

    let pattern = format!("?name(^linux-[a-z]+-{series})");
    let index = root
        .apt(&dir, "apt")?
        .args(["list", "--all-versions", &pattern])
        .read()?;
    let (release, version) = resolve(&index, series)?;
    // An interrupted run may have fetched part of another version.
    step.run(&mut root.shell(&dir, "rm -f ./*.deb")?)?;
    let mut binaries = PARTS
        .map(|part| format!("linux-{part}-{release}={version}"))
        .to_vec();
    if series == OLDEST_SERIES {
        let abi = release
            .trim_end_matches(DEBIAN_FLAVOR)
            .trim_end_matches('-');
        binaries.push(format!("linux-headers-{abi}-common={version}"));
        binaries.push(format!("linux-kbuild-{abi}={version}"));
    }
    let source = format!("linux-source-{series}={version}");
    step.run(
        root.apt(&dir, "apt-get")?
            .args(["download", &source])
            .args(binaries),
    )?;
    Ok(fs::write(dir.join("release"), release)?)
}

/// Picks from `apt list` the kernel release that the source package matches, and their version.
fn resolve<'a>(index: &'a str, series: &str) -> Result<(&'a str, &'a str)> {
    let packages = || {
        index.lines().filter_map(|line| {
            let (name, rest) = line.split_once('/')?;
            Some((name, rest.split_whitespace().nth(1)?))
        })
    };
    let source = format!("linux-source-{series}");
    for (_, version) in packages().filter(|(name, _)| *name == source) {
        let release = packages()
            .filter(|package| package.1 == version)
            .filter_map(|(name, _)| name.strip_prefix("linux-binary-"))
            .find(|release| release.ends_with(DEBIAN_FLAVOR));
        if let Some(release) = release {
            return Ok((release, version));
        }
    }
    bail!(
        "{SUITE}-backports no longer carries Linux {series}: empty the cache and set CARD_MIRROR \
         to a snapshot that does, or port the driver and raise the series in flavor.rs"
    )
}

fn unpack(root: &Root, step: &mut Step) -> Result<()> {
    let script = "dpkg-deb --fsys-tarfile /cache/debs/linux-source-*.deb |
        tar --extract --to-stdout --wildcards '*/linux-source-*.tar.xz' |
        xz --decompress --threads=0 |
        tar --extract --verbose --no-same-owner --strip-components=1";
    step.run(&mut root.shell(step.dir(), script)?)
}

/// Debian's headers lack the metadata of the kernel's Rust crates. The same source, configuration
/// and compiler yield it again, with the same symbol names.
fn prepare_stock(root: &Root, step: &mut Step, release: &str) -> Result<()> {
    let script = r#"
        cp "debs/usr/src/linux-headers-$release/.config" build/
        make -C /cache/linux O="$PWD/build" olddefconfig
        make -C build "$jobs" KERNELRELEASE="$release" modules_prepare
        cp "debs/usr/src/linux-headers-$release/Module.symvers" build/
        echo "$release" >build/include/config/kernel.release
        rm -r debs
    "#;
    let mut shell = root.shell(step.dir(), &[UNPACK_BINARIES, script].concat())?;
    step.run(shell.args([release, &jobs(), "/cache/debs"]))
}

/// The shorter way to the metadata, which leaves no source tree to work with.
fn prepare_as_dkms_does(root: &Root, step: &mut Step, release: &str, debs: &Path) -> Result<()> {
    let script = r#"
        for deb in "$3"/*_all.deb; do
            dpkg-deb --fsys-tarfile "$deb" | tar --extract --no-same-owner --one-top-level=debs
        done
        /src/scripts/rust-metadata.sh "debs/usr/src/linux-headers-$release" build "$jobs"
        # The host can't follow a link that was made in the build root.
        rm build/include/config/kernel.release debs/usr/src/*.tar.xz
        echo "$release" >build/include/config/kernel.release
    "#;
    let mut shell = root.shell(step.dir(), &[UNPACK_BINARIES, script].concat())?;
    step.run(shell.args([release, &jobs()]).arg(root.inside(debs)?))
}

fn build_debug(root: &Root, step: &mut Step) -> Result<()> {
    let dir = step.dir().to_owned();
    fs::write(dir.join("fragment"), DEBUG_CONFIG)?;
    let configure =
        "make -C /cache/linux O=$PWD/build LLVM=1 KCONFIG_ALLCONFIG=$PWD/fragment allnoconfig";
    step.run(&mut root.shell(&dir, configure)?)?;

    let config = fs::read_to_string(dir.join("build/.config"))?;
    let dropped: Vec<_> = settings(DEBUG_CONFIG)
        .filter(|wanted| !config.lines().any(|line| line == *wanted))
        .collect();
    ensure!(
        dropped.is_empty(),
        "Kconfig dropped {}: add what they depend on to debug.config",
        dropped.join(", ")
    );

    let build = r#"
        make -C build LLVM=1 "$1" bzImage modules
        make -C build LLVM=1 INSTALL_MOD_PATH="$PWD" modules_install
        rm -f lib/modules/*/build
        cp build/arch/x86/boot/bzImage vmlinuz
    "#;
    step.run(root.shell(&dir, build)?.arg(jobs()))
}

/// The lines of a configuration that are not commentary.
fn settings(config: &str) -> impl Iterator<Item = &str> {
    config
        .lines()
        .filter(|line| line.trim_start_matches("# ").starts_with("CONFIG_"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_release_is_the_one_that_the_source_matches() {
        let binaries = format!(
            "Listing...\n\
             linux-binary-{SERIES}.1-cloud-amd64/backports 1-1 amd64\n\
             linux-binary-{SERIES}.2-amd64/backports 2-1 amd64\n\
             linux-binary-{SERIES}.2-cloud-amd64/backports 2-1 amd64\n"
        );
        let index = format!("{binaries}linux-source-{SERIES}/backports 2-1 all\n");
        let release = format!("{SERIES}.2-cloud-amd64");
        assert_eq!(resolve(&index, SERIES).unwrap(), (release.as_str(), "2-1"));
        let gone = resolve(&binaries, SERIES).unwrap_err().to_string();
        assert!(gone.contains("no longer carries"), "{gone}");
    }

    #[test]
    fn the_packages_name_the_series_that_are_tested() {
        let check = include_str!("../../check-kdir.sh");
        assert!(check.contains(&format!(":-{OLDEST_SERIES} {SERIES}}}")));
        let doctor = include_str!("../../../tools/cardctl/src/doctor/node.rs");
        assert!(doctor.contains(&format!("Linux {OLDEST_SERIES} or {SERIES} ")));
        assert!(doctor.contains(&format!("= ({});", OLDEST_SERIES.replace('.', ", "))));
        for series in [OLDEST_SERIES, SERIES] {
            let source = format!("linux-source-{series}");
            assert!(include_str!("../../debian/card-dkms/control").contains(&source));
            assert!(include_str!("../../debian/card-dkms/triggers").contains(&source));
        }
    }
}
