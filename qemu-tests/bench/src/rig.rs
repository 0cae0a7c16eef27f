// SPDX-License-Identifier: GPL-2.0-only

//! A booted cluster, and setting the contestants up in it. node0 is always the server.

use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::Result;
use qemu_tests::{quote, wait_until, Cluster, Counters, Node};

use crate::meter::Meter;
use crate::tuning::Tuning;
use crate::Effort;

pub const ECHO_PORT: u16 = 7007;
const NBD_PORT: u16 = 10809;
const NVME_PORT: u16 = 4420;
const NVMET: &str = "/sys/kernel/config/nvmet";

/// Removes a client's devices.
const DISCONNECT: &str = r#"
    shopt -s nullglob
    if [ -e /mnt/lost+found ]; then umount /mnt; fi
    for pid in /sys/block/nbd*/pid; do disk=${pid%/pid}; nbd-client -d /dev/${disk##*/}; done
    for controller in /sys/class/nvme/*; do echo 1 >$controller/delete_controller; done
    for disk in /sys/block/card*; do cardctl detach --force /dev/${disk##*/}; done"#;

/// Ends the servers other than CARD, and removes the disks of zeros.
const STOP_SERVERS: &str = r#"
    shopt -s nullglob
    for file in /run/bench-*.pid; do kill $(<$file); rm -f $file; done
    for link in /sys/kernel/config/nvmet/ports/1/subsystems/*; do
        rm $link
        rmdir /sys/kernel/config/nvmet/subsystems/${link##*/}{/namespaces/1,}
    done
    if [ -e /sys/module/dm_zero ]; then dmsetup remove_all; fi"#;

/// Frees the RAM disks, which a server that has been told to end may hold a little longer.
const FREE_MEMORY: &str = "
    for try in {1..50}; do [ -e /sys/module/brd ] && ! rmmod brd 2>/dev/null || break; sleep 0.1; done
    [ ! -e /sys/module/brd ]
    echo 3 >/proc/sys/vm/drop_caches";

/// A block device on one node.
#[derive(Clone)]
pub struct Device {
    pub node: usize,
    pub path: String,
}

impl Device {
    /// The sysfs folder of its queue's settings.
    pub fn queue(&self) -> String {
        format!("/sys/block/{}/queue", self.path.trim_start_matches("/dev/"))
    }
}

/// How an nbd client connects.
#[derive(Clone, Copy, PartialEq)]
pub struct NbdSettings {
    pub connections: u32,
    pub request_kib: u32,
}

impl NbdSettings {
    /// For cases where no setting matters, or that have no time to search.
    pub const PLAIN: Self = Self {
        connections: 1,
        request_kib: 1024,
    };
}

pub struct Rig<'a> {
    pub cluster: &'a Cluster,
    pub meter: Meter,
    pub effort: &'a Effort,
    /// The search for nbd's settings, made when a case first needs it.
    pub tuning: &'a OnceLock<Tuning>,
    /// The host's `card-echo`.
    pub echo: &'a Path,
}

impl Rig<'_> {
    pub fn node(&self, index: usize) -> Node<'_> {
        self.cluster.node(index)
    }

    /// Runs a script on several nodes at once.
    pub fn on(&self, nodes: Range<usize>, script: &str) -> Result<()> {
        let run = |node: Node| {
            nodes
                .contains(&node.index())
                .then(|| node.sh(script))
                .transpose()
        };
        self.cluster.each(run).map(drop)
    }

    /// Undoes all that the other methods do, and empties the page caches.
    pub fn reset(&self) -> Result<()> {
        self.on(1..usize::MAX, &format!("{DISCONNECT}{FREE_MEMORY}"))?;
        let mut script = String::new();
        for disk in self.node(0).status()?.disks {
            script += &format!("cardctl unexport --force {}\n", disk.name);
        }
        self.on(0..1, &format!("{script}{STOP_SERVERS}{FREE_MEMORY}"))
    }

    /// Loads the policy that the command line names.
    pub fn load_policy(&self) -> Result<()> {
        let module = quote(&format!("card_{}", self.effort.policy)).to_string();
        self.on(0..usize::MAX, &format!("modprobe {module}"))
    }

    /// Makes a node's RAM disks, with a page behind every block.
    pub fn ram_disks<const N: usize>(&self, node: usize, mib: u64) -> Result<[Device; N]> {
        self.node(node).sh(&format!(
            "modprobe brd rd_nr={N} rd_size={}
            for disk in /dev/ram*; do
                dd if=/dev/zero of=$disk bs=1M count={mib} oflag=direct status=none
            done",
            mib * 1024
        ))?;
        Ok(std::array::from_fn(|index| Device {
            node,
            path: format!("/dev/ram{index}"),
        }))
    }

    /// Makes a disk on node0 that reads as zeros and takes no memory, whatever its size.
    pub fn zero_disk(&self, name: &str, mib: u64) -> Result<Device> {
        self.on(
            0..1,
            &format!(
                "modprobe dm_zero; dmsetup create {name} --uuid {name} --table '0 {} zero'",
                mib * 2048
            ),
        )?;
        Ok(Device {
            node: 0,
            path: format!("/dev/mapper/{name}"),
        })
    }

    /// Exports a disk with CARD.
    pub fn export(&self, name: &str, disk: &Device, options: &str) -> Result<()> {
        self.on(
            0..1,
            &format!("cardctl export {name} {} {options}", disk.path),
        )
    }

    pub fn attach(&self, node: usize, name: &str, options: &str) -> Result<Device> {
        self.attach_source(node, &format!("node0:{name}"), options)
    }

    pub fn attach_source(&self, node: usize, source: &str, options: &str) -> Result<Device> {
        self.connect(node, &format!("disk=$(cardctl attach {source} {options})"))
    }

    pub fn counters(&self, node: usize, name: &str) -> Result<Counters> {
        Ok(self.node(node).disk(name)?.counters)
    }

    /// Waits until `nodes` nodes are all members of `name` and cooperate.
    pub fn await_members(&self, name: &str, nodes: usize) -> Result<()> {
        let ready = |node: Node| {
            wait_until("the members to cooperate", Duration::from_secs(30), || {
                Ok(node.index() >= nodes || node.disk(name)?.cooperating as usize == nodes)
            })
        };
        self.cluster.each(ready).map(drop)
    }

    /// Reads a whole device, past the page cache.
    pub fn read_through(&self, device: &Device) -> Result<()> {
        let dd = format!(
            "dd if={} of=/dev/null bs=1M iflag=direct status=none",
            device.path
        );
        self.node(device.node).sh(&dd).map(drop)
    }

    /// Has the kernel read as far ahead on `device` as it does on `disk`.
    pub fn copy_read_ahead(&self, disk: &Device, device: &Device) -> Result<()> {
        let get = format!("cat {}/read_ahead_kb", disk.queue());
        let kib = self.node(disk.node).sh(&get)?;
        let set = format!("echo {kib} >{}/read_ahead_kb", device.queue());
        self.node(device.node).sh(&set).map(drop)
    }

    /// What has been read from `disk`, by its kernel's count.
    pub fn mib_read(&self, disk: &Device) -> Result<f64> {
        let script = format!(
            "read -r _ _ sectors _ <{}/../stat; echo $sectors",
            disk.queue()
        );
        Ok(self.node(disk.node).sh(&script)?.parse::<f64>()? / 2048.0)
    }

    /// Starts nbd-server with these exports: each a name, a disk and a line of options.
    pub fn serve_nbd(&self, exports: &[(&str, &Device, &str)]) -> Result<()> {
        let address = self.node(0).ipv4();
        let mut config = format!("[generic]\nlistenaddr = {address}\nport = {NBD_PORT}\n");
        for (name, Device { path, .. }, options) in exports {
            config +=
                &format!("[{name}]\nexportname = {path}\nflush = true\nfua = true\n{options}\n");
        }
        self.node(0).write("/run/nbd.conf", config)?;
        self.on(
            0..1,
            &format!(
                "nbd-server -C /run/nbd.conf -p /run/bench-nbd.pid >/dev/null 2>&1\n{}",
                await_listener(NBD_PORT)
            ),
        )
    }

    pub fn connect_nbd(&self, node: usize, name: &str, settings: NbdSettings) -> Result<Device> {
        let NbdSettings {
            connections,
            request_kib,
        } = settings;
        self.connect(
            node,
            &format!(
                "[ -e /sys/module/nbd ] || modprobe nbd
            for number in {{0..15}}; do [ -e /sys/block/nbd$number/pid ] || break; done
            disk=/dev/nbd$number
            nbd-client node0 {NBD_PORT} $disk -name {name} -connections {connections} >&2
            echo {request_kib} >/sys/block/nbd$number/queue/max_sectors_kb"
            ),
        )
    }

    /// Exports a disk with nvmet, through the server's page cache if `buffered`.
    pub fn serve_nvme(&self, disk: &Device, buffered: bool) -> Result<()> {
        self.on(
            0..1,
            &format!(
                "if [ ! -e {NVMET}/ports/1 ]; then
                modprobe nvmet_tcp
                [ -e {NVMET} ] || mount -t configfs config /sys/kernel/config
                mkdir {NVMET}/ports/1; cd {NVMET}/ports/1
                echo tcp >addr_trtype; echo ipv4 >addr_adrfam
                echo {address} >addr_traddr; echo {NVME_PORT} >addr_trsvcid
            fi
            mkdir -p {NVMET}/subsystems/bench/namespaces/1; cd {NVMET}/subsystems/bench
            echo 1 >attr_allow_any_host
            echo -n {path} >namespaces/1/device_path
            echo {buffered} >namespaces/1/buffered_io
            echo 1 >namespaces/1/enable
            ln -s $PWD {NVMET}/ports/1/subsystems/",
                address = self.node(0).ipv4(),
                path = disk.path,
                buffered = u8::from(buffered),
            ),
        )
    }

    pub fn connect_nvme(&self, node: usize) -> Result<Device> {
        self.connect(
            node,
            &format!(
                "modprobe nvme_tcp
            echo transport=tcp,traddr={},trsvcid={NVME_PORT},nqn=bench >/dev/nvme-fabrics
            for try in {{1..100}}; do
                disk=$(echo /dev/nvme*n1)
                [ ! -e /sys/block/${{disk##*/}}/mq/0 ] || break; sleep 0.1
            done",
                self.node(0).ipv4()
            ),
        )
    }

    /// Runs a script that sets `disk` to a new device. No contestant has an I/O scheduler.
    fn connect(&self, node: usize, script: &str) -> Result<Device> {
        let path = self.node(node).sh(&format!(
            "{script}\necho none >/sys/block/${{disk##*/}}/queue/scheduler; echo $disk"
        ))?;
        Ok(Device { node, path })
    }

    /// Starts the server of the bare request and reply.
    pub fn start_echo(&self) -> Result<()> {
        (0..2).try_for_each(|node| self.node(node).put(self.echo, "/usr/local/bin/"))?;
        self.on(
            0..1,
            &format!(
                "card-echo serve {}:{ECHO_PORT} >/dev/null 2>&1 &
            echo $! >/run/bench-echo.pid\n{}",
                self.node(0).ipv4(),
                await_listener(ECHO_PORT)
            ),
        )
    }
}

fn await_listener(port: u16) -> String {
    format!(
        "for try in {{1..100}}; do [ -z \"$(ss -Htln sport = {port})\" ] || exit 0; sleep 0.1; done
        echo nothing listens on port {port} >&2; exit 1"
    )
}
