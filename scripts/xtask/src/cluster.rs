// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask cluster`: the checkout's one long-lived cluster.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use clap::{Args, Subcommand};
use qemu_tests::{Arch, KernelOptions, Kubernetes, RootImage, FIRST_DISKLESS};
use qemu_tests::{Cluster, Config, Disk, Guest, GuestOptions, Node, Release, Streams};

#[derive(Subcommand)]
pub enum Task {
    /// Build what is stale, boot the guests, and return when all of them answer
    Up(Up),
    /// End the cluster
    Down,
    /// Fail if a kernel has reported a fault, leaked memory or fallen silent
    Check,
    /// Run kubectl for a cluster that is up with --kubernetes
    #[command(disable_help_flag = true)]
    Kubectl {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    #[command(flatten)]
    Node(NodeTask),
}

#[derive(Args)]
pub struct Up {
    /// How many guests: node0, node1, ...
    #[arg(long, value_name = "N")]
    nodes: usize,
    /// A raw image, to be /dev/vda on node0; a second is /dev/vdb
    #[arg(long, value_name = "IMAGE")]
    disk: Vec<PathBuf>,
    /// Delay each read and write of the disk
    #[arg(long, value_name = "MS", default_value_t = 0, requires = "disk")]
    disk_latency: u32,
    /// Each guest's RAM
    #[arg(long, value_name = "MIB", default_value_t = 512)]
    mem: u32,
    /// Each guest's CPUs
    #[arg(long, value_name = "N", default_value_t = 1)]
    cpus: u32,
    /// Have these nodes run that commit's modules and cardctl, as in f1d2e68=node1,node2; may be repeated
    #[arg(long, value_name = "COMMIT=NODE,...", value_parser = commit_and_nodes)]
    release: Vec<(String, Vec<usize>)>,
    /// Have these nodes be arm64 machines, beside others that are not, as in node1,node2
    #[arg(long, value_name = "NODE,...", value_delimiter = ',', value_parser = named_node)]
    #[arg(conflicts_with_all = ["diskless", "kubernetes"])]
    arm64: Vec<usize>,
    /// Have node0 and its mirror node1 serve a Debian image named root, and boot the others from it
    #[arg(long, conflicts_with_all = ["release", "prebuilt"])]
    diskless: bool,
    /// Make node1 and up Kubernetes nodes, with the plug-in and the image localhost/busybox
    #[arg(long, conflicts_with = "diskless")]
    kubernetes: bool,
    #[command(flatten)]
    guest: GuestOptions,
}

#[derive(Subcommand)]
pub enum NodeTask {
    /// Run a shell command in a guest, with its output and exit status
    Exec {
        #[command(flatten)]
        node: NodeName,
        /// Kill the command after this long
        #[arg(long, value_name = "SECONDS")]
        timeout: Option<u64>,
        /// The command; several words are joined with spaces
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Copy a file into a guest
    Put {
        #[command(flatten)]
        node: NodeName,
        file: PathBuf,
        guest_path: String,
    },
    /// Print a guest's console log
    Console(NodeName),
    /// Cut a guest's power
    Kill(NodeName),
    /// Power a guest on again
    Boot(NodeName),
    /// Stop a guest's QEMU process while time goes on
    Freeze(NodeName),
    /// Stop a guest as a hypervisor does, so that its clocks stand still
    Pause(NodeName),
    /// Let a frozen or paused guest go on
    Thaw(NodeName),
    /// Drop a guest's packets silently
    Cut(NodeName),
    /// Let a guest's packets through again
    Heal(NodeName),
}

#[derive(Args)]
pub struct NodeName {
    /// The guest, as node1 or just 1
    node: String,
}

/// The number in a node's name.
fn node_index(name: &str) -> Option<usize> {
    name.strip_prefix("node").unwrap_or(name).parse().ok()
}

fn named_node(name: &str) -> Result<usize> {
    node_index(name)
        .with_context(|| format!("{name:?} is not a node: they are named node0, node1, ..."))
}

fn commit_and_nodes(text: &str) -> Result<(String, Vec<usize>)> {
    let (commit, names) = text
        .rsplit_once('=')
        .filter(|(commit, names)| !commit.is_empty() && !names.is_empty())
        .context("name a commit and its nodes, as in f1d2e68=node1,node2")?;
    let nodes = names.split(',').map(named_node);
    Ok((commit.to_owned(), nodes.collect::<Result<_>>()?))
}

impl NodeName {
    fn find<'a>(&self, cluster: &'a Cluster) -> Result<Node<'a>> {
        let index = node_index(&self.node);
        cluster
            .nodes()
            .find(|node| Some(node.index()) == index)
            .with_context(|| {
                let last = cluster.nodes().count() - 1;
                format!(
                    "there is no node {:?}: this cluster has node0 to node{last}",
                    self.node
                )
            })
    }
}

pub fn run(task: Task) -> Result<ExitCode> {
    let dir = buildroot::target_dir().join("cluster");
    match task {
        Task::Up(options) => up(&options, &dir)?,
        Task::Down => Cluster::down(&dir)?,
        Task::Check => Cluster::open(&dir)?.verdict()?,
        Task::Kubectl { arguments } => {
            // Reading input that kubectl does not want could wait for ever.
            let reads = arguments.iter().any(|word| asks_for_input(word));
            let streams = Streams {
                stdin: &mut io::stdin().take(if reads { u64::MAX } else { 0 }),
                stdout: &mut io::stdout(),
                stderr: &mut io::stderr(),
            };
            let here = std::env::current_dir()?;
            return Ok(Cluster::open(&dir)?
                .kubectl(&here, &arguments, streams)?
                .into());
        }
        Task::Node(task) => return on_node(task, &Cluster::open(&dir)?),
    }
    Ok(ExitCode::SUCCESS)
}

/// Whether this argument makes kubectl read its standard input.
fn asks_for_input(word: &str) -> bool {
    ["-", "-f-", "-i", "-it", "-ti"].contains(&word)
        || word.ends_with("=-")
        || word.contains("stdin")
}

fn up(options: &Up, dir: &Path) -> Result<()> {
    let latency = Duration::from_millis(options.disk_latency.into());
    let mut config = Config::nodes(options.nodes)
        .memory_mib(options.mem)
        .cpus(options.cpus);
    for image in &options.disk {
        config = config.disk(Disk::new(image).latency(latency));
    }
    for (commit, nodes) in &options.release {
        config = config.release(Release::find(commit)?, nodes);
    }
    for &node in &options.arm64 {
        let (kernel, arch) = (options.guest.choice.kernel, Arch::Arm64);
        config = config.kernel_on(node, KernelOptions { kernel, arch });
    }
    // Refuse now rather than after the build.
    config.check()?;
    ensure!(
        !Cluster::is_up(dir),
        "a cluster is up already: `cargo xtask cluster down` ends it"
    );
    ensure!(
        !options.diskless || options.nodes > FIRST_DISKLESS,
        "node0 and node1 serve the image, so --diskless needs at least 3 nodes"
    );
    ensure!(
        !options.kubernetes || options.nodes > 1,
        "node0 is no Kubernetes node, so --kubernetes needs at least 2 nodes"
    );

    let guest = Guest::prepare(&options.guest)?;
    let cluster = match options {
        Up { diskless: true, .. } => up_diskless(&guest, config, dir)?,
        Up {
            kubernetes: true, ..
        } => up_kubernetes(&guest, config, dir)?,
        _ => Cluster::up(&guest, &config, dir)?,
    };
    let names: Vec<_> = cluster.nodes().map(|node| node.to_string()).collect();
    cluster.detach()?;
    eprintln!("Up: {} ({guest})", names.join(" "));
    for (commit, nodes) in &options.release {
        let names: Vec<_> = nodes.iter().map(|&node| names[node].as_str()).collect();
        eprintln!("Running {commit}: {}", names.join(" "));
    }
    Ok(())
}

fn up_diskless(guest: &Guest, config: Config, dir: &Path) -> Result<Cluster> {
    let image = RootImage::prepare(guest)?;
    let stores = dir.with_file_name("cluster-stores");
    let config = image.configure(guest, config, &stores, Duration::ZERO)?;
    let cluster = Cluster::up(guest, &config, dir)?;
    eprintln!("Publishing and mirroring the image");
    image.serve(&cluster)?;
    eprintln!("Booting from it");
    // The guests share the host's CPUs.
    let patience = Duration::from_secs(300) * cluster.nodes().count() as u32;
    cluster.each(|node| match node.is_on() {
        true => Ok(()),
        false => node.within(patience).boot(),
    })?;
    Ok(cluster)
}

fn up_kubernetes(guest: &Guest, config: Config, dir: &Path) -> Result<Cluster> {
    let kubernetes = Kubernetes::prepare(guest, dir.with_file_name("cluster-images.tar"))?;
    let cluster = Cluster::up(guest, &kubernetes.configure(config), dir)?;
    eprintln!("Starting Kubernetes and the plug-in");
    kubernetes.start(&cluster, "")?;
    Ok(cluster)
}

fn on_node(task: NodeTask, cluster: &Cluster) -> Result<ExitCode> {
    match task {
        NodeTask::Exec {
            node,
            timeout,
            command,
        } => {
            let streams = Streams {
                stdin: &mut io::empty(),
                stdout: &mut io::stdout(),
                stderr: &mut io::stderr(),
            };
            let node = node.find(cluster)?.within(timeout.map(Duration::from_secs));
            return Ok(node
                .exec(command.join(" ".as_ref()).as_bytes(), streams)?
                .into());
        }
        NodeTask::Put {
            node,
            file,
            guest_path,
        } => node.find(cluster)?.within(None).put(&file, &guest_path)?,
        NodeTask::Console(node) => {
            io::stdout().write_all(node.find(cluster)?.console().as_bytes())?
        }
        NodeTask::Kill(node) => node.find(cluster)?.kill()?,
        NodeTask::Boot(node) => node.find(cluster)?.boot()?,
        NodeTask::Freeze(node) => node.find(cluster)?.freeze()?,
        NodeTask::Pause(node) => node.find(cluster)?.pause()?,
        NodeTask::Thaw(node) => node.find(cluster)?.thaw()?,
        NodeTask::Cut(node) => node.find(cluster)?.cut()?,
        NodeTask::Heal(node) => node.find(cluster)?.heal()?,
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_option_has_a_commit_and_nodes() {
        let parsed = commit_and_nodes("v1=rc=node1,2").unwrap();
        assert_eq!(parsed, ("v1=rc".to_owned(), vec![1, 2]));
        for (text, complaint) in [
            ("f1d2e68", "name a commit and its nodes"),
            ("f1d2e68=", "name a commit and its nodes"),
            ("=node1", "name a commit and its nodes"),
            ("f1d2e68=node1,", r#""" is not a node"#),
            ("f1d2e68=server", r#""server" is not a node"#),
        ] {
            let error = commit_and_nodes(text).unwrap_err().to_string();
            assert!(error.contains(complaint), "{text}: {error}");
        }
    }
}
