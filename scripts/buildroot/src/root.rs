// SPDX-License-Identifier: GPL-2.0-only

//! The build root: a Debian installation in the cache, entered with bubblewrap.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{checkout, debian, host, remove_tree, Arch, Cache, Step};

pub(crate) const SUITE: &str = "trixie";

const PACKAGES: &[&str] = &[
    // Building kernels and modules. KASAN with Rust needs LLVM.
    "build-essential,rustc,rust-src,rust-clippy,rustfmt,bindgen,clang,lld,llvm,bc,bison,flex",
    "libelf-dev,libdw-dev,libssl-dev,pahole,kmod,cpio,xz-utils,zstd,python3,ca-certificates",
    "shellcheck,mandoc",
    // Running a cluster.
    "qemu-system-x86,qemu-utils,nbdkit,iproute2,erofs-utils,squashfs-tools,dnsmasq-base,ipxe",
    // The guests boot from a trimmed image of this root.
    GUEST_PACKAGES,
];

/// The programs that the guests have besides Debian's essential ones.
pub const GUEST_PACKAGES: &str = "busybox-static,fio,e2fsprogs,xfsprogs,dmsetup,fdisk,util-linux,\
    mount,procps,strace,wireguard-tools,nftables,nbd-server,nbd-client,nvme-cli,nginx";

/// What builds and packs our programs and modules for arm64.
const CROSS_PACKAGES: &str = "build-essential,cargo,rustc,libstd-rust-dev:arm64,\
    gcc-aarch64-linux-gnu,libc6-dev-arm64-cross,kmod";

/// The installed build root.
///
/// Commands see it read-only at `/`, with the checkout at `/src`, the cache at `/cache` and the
/// host's whole tree at `/host`. It pins versions; it is no security boundary.
#[derive(Clone, Debug)]
pub struct Root {
    cache: Cache,
    tree: PathBuf,
}

impl Root {
    /// Opens the build root, installing it if need be.
    pub fn ensure() -> Result<Self> {
        host::install_packages()?;
        let cache = Cache::open()?;
        let title = "Installing the toolchain and QEMU in a Debian build root";
        let tree = cache.step("root", title, &Self::recipe(), |step| {
            install(step, "amd64", &PACKAGES.join(","))
        })?;
        Ok(Self { cache, tree })
    }

    /// The root that has the compilers for `arch`, which is installed if need be.
    pub fn for_arch(&self, arch: Arch) -> Result<Self> {
        if arch == Arch::Amd64 {
            return Ok(self.clone());
        }
        let title = "Installing the cross-compilers for arm64";
        let inputs = format!("{SUITE} {CROSS_PACKAGES}");
        let tree = self.cache.step("root-arm64", title, &inputs, |step| {
            install(step, "amd64,arm64", CROSS_PACKAGES)
        })?;
        let cache = self.cache.clone();
        Ok(Self { cache, tree })
    }

    /// What the root is made from. A step that copies from the root counts this among its inputs.
    pub fn recipe() -> String {
        format!("{SUITE} {}", PACKAGES.join(","))
    }

    /// The cache that holds this root.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// The root's folder on the host.
    pub fn tree(&self) -> &Path {
        &self.tree
    }

    /// The name that the host's existing `path` has inside the root.
    ///
    /// The cache and the checkout have fixed names, since Kbuild cannot cope with a space in one.
    pub fn inside(&self, path: &Path) -> Result<PathBuf> {
        let path = path
            .canonicalize()
            .with_context(|| format!("cannot find {path:?}"))?;
        [
            (self.cache.dir(), "/cache"),
            (checkout(), "/src"),
            (Path::new("/"), "/host"),
        ]
        .into_iter()
        .find_map(|(outer, inner)| Some(Path::new(inner).join(path.strip_prefix(outer).ok()?)))
        .with_context(|| format!("{path:?} is not absolute"))
    }

    /// A command that runs `program` in the root, at `/src`, with no network. It dies with the
    /// thread that starts it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.command_with(["--chdir", "/src"], program)
    }

    /// Like [`Root::command`], with `options` for bubblewrap in place of the working folder.
    pub fn command_with<S: AsRef<OsStr>>(
        &self,
        options: impl IntoIterator<Item = S>,
        program: impl AsRef<OsStr>,
    ) -> Command {
        let mut bwrap = self.sandbox();
        bwrap.args(["--die-with-parent", "--unshare-net"]);
        bwrap.args(options).arg("--").arg(program);
        bwrap
    }

    /// A command that runs the shell `script` in the host's folder `dir`, stopping at any failure.
    pub fn shell(&self, dir: &Path, script: &str) -> Result<Command> {
        let dir = self.inside(dir)?;
        let mut bash = self.command_with(["--chdir".as_ref(), dir.as_os_str()], "bash");
        bash.args(["-e", "-o", "pipefail", "-c", script, "bash"]);
        Ok(bash)
    }

    /// A command that runs one of apt's programs in `dir`, with the host's network.
    pub(crate) fn apt(&self, dir: &Path, program: &str) -> Result<Command> {
        let dir = self.inside(dir)?;
        let mut bwrap = self.sandbox();
        for file in [
            "/etc/resolv.conf",
            "/etc/hosts",
            "/etc/ssl/certs/ca-certificates.crt",
        ] {
            bwrap.args(["--ro-bind-try", file, file]);
        }
        for name in ["http_proxy", "https_proxy", "no_proxy"] {
            bwrap.envs(std::env::var_os(name).map(|value| (name, value)));
        }
        bwrap.args(["--die-with-parent", "--chdir"]).arg(&dir);
        bwrap.args([
            "--",
            program,
            "-oAPT::Sandbox::User=root",
            "-oDir::Cache=/tmp",
        ]);
        bwrap.arg(format!("-oDir::State::Lists={}/lists", dir.display()));
        Ok(bwrap)
    }

    /// Unpacks `packages`, with spaces between, in the step's folder, without their dependencies.
    pub fn unpack(&self, step: &mut Step, packages: &str) -> Result<()> {
        let dir = step.dir().to_owned();
        fs::create_dir_all(dir.join("lists/partial"))?;
        let apt_get = || self.apt(&dir, "apt-get");
        step.run(apt_get()?.args(["update", "--error-on=any"]))?;
        step.run(apt_get()?.arg("download").args(packages.split(' ')))?;
        let unpack = r#"
            for deb in *.deb; do dpkg-deb --fsys-tarfile "$deb" | tar --extract --no-same-owner; done
            rm -r lists ./*.deb
        "#;
        step.run(&mut self.shell(&dir, unpack)?)
    }

    /// Downloads `url` into the step's folder, and fails unless it has the hash `sha256`.
    pub fn download(&self, step: &mut Step, url: &str, sha256: &str) -> Result<()> {
        let name = url.rsplit('/').next().unwrap_or(url);
        let mut helper = self.apt(step.dir(), "/usr/lib/apt/apt-helper")?;
        step.run(helper.args(["download-file", url, name, &format!("SHA256:{sha256}")]))
    }

    /// Bubblewrap with the root's mounts and a process namespace, still open to more options.
    pub fn sandbox(&self) -> Command {
        let mut bwrap = Command::new("bwrap");
        bwrap
            .env_clear()
            .env("LC_ALL", "C.UTF-8")
            .env("HOME", "/tmp");
        bwrap.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        bwrap.args(["--setenv", "PATH", "/usr/sbin:/usr/bin"]);
        bwrap.arg("--ro-bind").arg(&self.tree).arg("/");
        bwrap.arg("--bind").arg(self.cache.dir()).arg("/cache");
        bwrap.arg("--bind").arg(checkout()).arg("/src");
        bwrap.args([
            "--dev-bind",
            "/",
            "/host",
            "--dev",
            "/dev",
            "--tmpfs",
            "/tmp",
        ]);
        bwrap.args(["--unshare-pid", "--proc", "/proc"]);
        if !rustix::process::geteuid().is_root() {
            bwrap.args(["--unshare-user", "--uid", "0", "--gid", "0"]);
        }
        bwrap
    }
}

fn install(step: &mut Step, architectures: &str, packages: &str) -> Result<()> {
    let options = [
        "--variant=apt".to_owned(),
        format!("--architectures={architectures}"),
        format!("--include={packages}"),
        "--dpkgopt=path-exclude=/usr/share/doc/*".to_owned(),
    ];
    debian::install(step, &options)?;
    let tree = step.dir();
    for mount_point in ["cache", "host", "src", "usr/lib/modules"] {
        fs::create_dir_all(tree.join(mount_point))?;
    }
    for mount_point in ["etc/hosts", "etc/resolv.conf"] {
        remove_tree(&tree.join(mount_point))?;
        fs::write(tree.join(mount_point), "")?;
    }
    Ok(())
}
