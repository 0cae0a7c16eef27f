// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask`: set-up and developer tasks.

mod cluster;
mod fuzz;
mod lint;
mod package;
mod test_all;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{ensure, Context, Result};
use buildroot::{cargo, target_dir, Arch, Root};
use clap::{Args, Parser};
use qemu_tests::KernelOptions;

/// CARD's set-up and developer tasks. Each sets up what it lacks, in $CARD_CACHE or ~/.cache/card.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Fetch the toolchain, QEMU and a kernel ahead of need
    Setup(KernelOptions),

    /// Build the modules with the kernel's own toolchain, and print their paths
    Modules {
        #[command(flatten)]
        choice: KernelOptions,
        /// Build here instead of in target/modules
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// More arguments for Kbuild, such as V=1 or CLIPPY=1
        kbuild: Vec<String>,
    },

    /// Build the Debian packages card-dkms and card-tools in dist/, and print their paths
    Package {
        /// Build the packages for a root image: card-tools, card-boot and the stock kernel's modules
        #[arg(long)]
        image: bool,
        /// Build the Kubernetes plug-in's container image, as an OCI archive
        #[arg(long, conflicts_with = "image")]
        container: bool,
        /// The architecture to build for
        #[arg(long, value_name = "amd64|arm64", default_value_t)]
        arch: Arch,
    },

    /// Install those packages in three Debian guests, follow the README, reboot and purge
    Deploy {
        /// Make the packages and the guests' disk, and boot nothing
        #[arg(long)]
        prepare_only: bool,
    },

    /// Boot diskless nodes from a Debian image, with both initramfs tools and amid faults
    #[command(disable_help_flag = true)]
    Boot(PassedOn),

    /// Boot two diskless nodes from one image, and kill its disk node
    #[command(disable_help_flag = true)]
    DemoBoot(PassedOn),

    /// Run pods with CARD volumes on real Kubernetes, amid updates and faults
    #[command(disable_help_flag = true)]
    Kubernetes(PassedOn),

    /// Run a program in the build root, with the checkout at /src and the cache at /cache
    Enter {
        #[arg(default_value = "bash")]
        program: OsString,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },

    /// Boot QEMU guests and work with them by hand
    #[command(subcommand)]
    Cluster(cluster::Task),

    /// Run the scenarios in QEMU
    #[command(disable_help_flag = true)]
    Scenarios(PassedOn),

    /// Publish, mirror and mount an image, compare policies, and kill the disk node
    #[command(disable_help_flag = true)]
    Demo(PassedOn),

    /// Run the scenarios on the debug kernel, then verify writes amid random faults
    #[command(disable_help_flag = true)]
    Soak(PassedOn),

    /// Measure CARD beside nbd and NVMe/TCP
    #[command(disable_help_flag = true)]
    Bench(PassedOn),

    /// Time pods that read a model from a CARD volume, beside pods that download it from nginx
    #[command(disable_help_flag = true)]
    BenchPods(PassedOn),

    /// Put ten million mutated inputs through each decoder and parser
    Fuzz(fuzz::Options),

    /// Run `make test` and the tests that are too long for it, and sum up their results
    TestAll(test_all::Options),

    /// Check formatting, run clippy and shellcheck, and test the alert rules and completions
    Lint,

    /// Format all Rust sources, the kernel's included
    Fmt,
}

/// The arguments of a task that a program under `qemu-tests/` carries out.
#[derive(Args)]
struct PassedOn {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl PassedOn {
    fn run(&self, task: &str) -> Result<()> {
        self.pass_to("qemu-tests", &[task])
    }

    fn pass_to(&self, package: &str, first: &[&str]) -> Result<()> {
        let mut cargo = cargo();
        // The arguments may hold relative paths.
        cargo
            .current_dir(".")
            .args(["run", "--quiet", "--package", package, "--"])
            .args(first);
        Err(cargo.args(&self.arguments).exec()).context("cannot run cargo")
    }
}

fn main() -> ExitCode {
    run(Task::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(task: Task) -> Result<ExitCode> {
    match task {
        Task::Setup(choice) => {
            let kernel = choice.ensure()?;
            println!(
                "Linux {} is ready in {}",
                kernel.release(),
                kernel.dir().display()
            );
        }
        Task::Modules {
            choice,
            out,
            kbuild,
        } => {
            ensure!(
                kbuild.is_empty() || choice.kernel.has_tree(choice.arch),
                "DKMS builds for this kernel, and takes no arguments for Kbuild: leave them out"
            );
            let kernel = choice.ensure()?;
            let out = out.unwrap_or_else(|| target_dir().join("modules").join(kernel.name()));
            for module in kernel.build_modules(&out, &kbuild)? {
                println!("{}", module.display());
            }
        }
        Task::Package {
            image,
            container,
            arch,
        } => {
            let packages = match (image, container) {
                (true, _) => package::build_for_image(arch)?,
                (_, true) => vec![package::build_container(arch)?],
                _ => package::build(arch)?,
            };
            for package in packages {
                println!("{}", package.display());
            }
        }
        Task::Deploy { prepare_only } => {
            let mut arguments =
                Vec::from_iter(package::build(Arch::Amd64)?.into_iter().map(OsString::from));
            arguments.extend(prepare_only.then(|| "--prepare-only".into()));
            PassedOn { arguments }.run("deploy")?
        }
        Task::Enter { program, arguments } => {
            let error = Root::ensure()?.command(program).args(arguments).exec();
            return Err(error).context("cannot run bwrap");
        }
        Task::Cluster(task) => return cluster::run(task),
        Task::Scenarios(task) => task.run("scenarios")?,
        Task::Boot(task) => task.run("boot")?,
        Task::Kubernetes(task) => task.run("kubernetes")?,
        Task::DemoBoot(task) => task.run("demo-boot")?,
        Task::Demo(task) => task.run("demo")?,
        Task::Soak(task) => task.run("soak")?,
        Task::Bench(task) => task.pass_to("card-bench", &[])?,
        Task::BenchPods(task) => task.run("bench-pods")?,
        Task::Fuzz(options) => fuzz::run(&options)?,
        Task::TestAll(options) => return test_all::run(&options),
        Task::Lint => lint::lint()?,
        Task::Fmt => lint::format()?,
    }
    Ok(ExitCode::SUCCESS)
}
