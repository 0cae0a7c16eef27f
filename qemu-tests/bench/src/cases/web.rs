// SPDX-License-Identifier: GPL-2.0-only

//! The experiment of chapter 5 of Olaru's dissertation: nginx on two nodes serves a site of twice
//! their joint cache. node0 has the disk, and node3 the clients.
//!
//! Each contestant has its own disk, mounts and servers, so that all stay warm between their turns.

use std::thread;

use anyhow::{anyhow, ensure, Context, Result};
use qemu_tests::{build_static, Config, Disk, Lab};

use super::DISK_LATENCY;
use crate::figures::{Findings, Row, Run, Series};
use crate::fio::Work;
use crate::race::order;
use crate::rig::{Device, Rig};
use crate::site::Site;
use crate::Effort;

pub const NODES: usize = 4;
const SERVERS: [usize; 2] = [1, 2];
const CLIENT: usize = 3;

/// What a node has for a contestant's caches, and the part of it that a policy's store gets.
const MEMORY_MIB: u64 = 8;
const STORE_MIB: u64 = 6;
const SITE_BYTES: u64 = (2 * SERVERS.len() as u64 * MEMORY_MIB) << 20;

const CLIENTS: u32 = 16;
const WARM_UP_REQUESTS: usize = 2000;
/// A run's requests, for each second that `--seconds` asks for.
const RUN_REQUESTS: f64 = 300.0;

#[derive(Clone, Copy, PartialEq)]
enum Contestant {
    /// Each server has the site on a disk of its own.
    Replication,
    Policy(&'static str),
    /// rdac, with this preset.
    Classes(&'static str),
}

const PLAIN: Contestant = Contestant::Policy("none");
const CONTESTANTS: [Contestant; 7] = [
    PLAIN,
    Contestant::Policy("hscc"),
    Contestant::Classes("webstone-discard"),
    Contestant::Classes("webstone-tail"),
    Contestant::Classes("webstone"),
    Contestant::Policy("adaptive"),
    Contestant::Replication,
];

impl Contestant {
    fn name(self) -> String {
        match self {
            PLAIN => "no policy".into(),
            Self::Policy(policy) => policy.into(),
            Self::Classes(preset) => format!("rdac, {preset}"),
            Self::Replication => "local disks".into(),
        }
    }

    fn policy(self) -> Option<&'static str> {
        match self {
            Self::Policy(policy) => Some(policy),
            Self::Classes(_) => Some("rdac"),
            Self::Replication => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    WebStone,
    Trace,
}

impl Workload {
    fn site(self, effort: &Effort) -> Result<(String, Site)> {
        if self == Self::WebStone {
            return Ok(("WebStone".into(), Site::webstone(SITE_BYTES)));
        }
        let path = effort.trace.as_ref().context("name a trace with --trace")?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.split('.').next().unwrap_or_default().into();
        Ok((name, Site::from_trace(path, SITE_BYTES)?))
    }

    /// Makes the site's image, and gives each contestant a disk with one arm that holds it.
    pub fn config(self, lab: &Lab, config: Config, effort: &Effort) -> Result<Config> {
        self.site(effort)?.1.write(&lab.path("site"))?;
        lab.host(&format!(
            "mke2fs -q -t ext4 -b 4096 -i 8192 -O ^has_journal -d site site.img {}K; rm -r site",
            (2 * SITE_BYTES) >> 10
        ))?;
        let disk = Disk::new(lab.path("site.img")).read_only();
        let disk = disk
            .latency(DISK_LATENCY)
            .iops(1000 / DISK_LATENCY.as_millis() as u32);
        let nodes = CONTESTANTS.iter().filter_map(|it| it.policy().map(|_| 0));
        // Only page cache and nginx's own pages count against a contestant's memory.
        let config = config.kernel_argument("cgroup.memory=nosocket,nokmem");
        Ok(nodes
            .chain(SERVERS)
            .fold(config, |config, node| config.disk_on(node, disk.clone())))
    }
}

fn port(nth: usize) -> usize {
    8000 + nth
}

/// Mounts the site on both servers, and starts nginx in a cgroup that bounds its page cache.
fn set_up(rig: &Rig, nth: usize) -> Result<()> {
    let (contestant, name) = (CONTESTANTS[nth], format!("site{nth}"));
    let mut device = "/dev/vda".to_owned();
    let store_mib = match contestant {
        PLAIN | Contestant::Replication => 0,
        _ => STORE_MIB,
    };
    if let Some(policy) = contestant.policy() {
        let disk = Device {
            node: 0,
            path: format!("/dev/vd{}", char::from(b'a' + nth as u8)),
        };
        rig.export(
            &name,
            &disk,
            &format!("--policy {policy} --cache {MEMORY_MIB}M"),
        )?;
        device = format!("$(cardctl attach node0:{name} --cache {store_mib}M)");
    }
    let classes = match contestant {
        Contestant::Classes(preset) => {
            format!("cardctl classes load /srv/{name} {preset} >/dev/null")
        }
        _ => String::new(),
    };
    let (port, page_cache_bytes) = (port(nth), (MEMORY_MIB - store_mib) << 20);
    let script = format!(
        "disk={device}; mkdir -p /srv/{name}; mount -t ext4 -r $disk /srv/{name}
        echo none >/sys/block/${{disk##*/}}/queue/scheduler
        blockdev --setra 256 $disk
        du -s /srv/{name} >/dev/null
        {classes}
        cat >/run/{name}.conf <<END
pid /run/bench-{name}.pid; user root; worker_processes {workers}; error_log /run/{name}.log; events {{}}
http {{
    client_body_temp_path /run/nginx; proxy_temp_path /run/nginx; fastcgi_temp_path /run/nginx;
    uwsgi_temp_path /run/nginx; scgi_temp_path /run/nginx;
    access_log off; sendfile on; server {{ listen {port}; root /srv/{name}; }}
}}
END
        [ -e /sys/fs/cgroup/cgroup.procs ] || mount -t cgroup2 cgroup /sys/fs/cgroup
        echo +memory >/sys/fs/cgroup/cgroup.subtree_control
        mkdir /sys/fs/cgroup/{name}; cd /sys/fs/cgroup/{name}
        nginx -e /run/{name}.log -c /run/{name}.conf
        until [ -s /run/bench-{name}.pid ] && master=$(</run/bench-{name}.pid) &&
            [ $(pgrep -cP $master) = {workers} ]; do sleep 0.1; done
        for worker in $(pgrep -P $master); do echo $worker >cgroup.procs; done
        echo {page_cache_bytes} >memory.high",
        workers = CLIENTS / 4,
    );
    rig.on(SERVERS[0]..CLIENT, &script)
}

fn surf(rig: &Rig, nth: usize, script: &str) -> Result<Run> {
    let servers = SERVERS.map(|node| format!("{}:{}", rig.node(node).ipv4(), port(nth)));
    let command = format!(
        "card-surf {CLIENTS} {} <<END\n{script}END",
        servers.join(" ")
    );
    let cpu_before = rig.meter.seconds()?;
    let work: Work = serde_json::from_str(&rig.node(CLIENT).within(None).sh(&command)?)?;
    Ok(Run {
        ios: work.ios,
        seconds: work.took_ms as f64 / 1e3,
        cpu_seconds: rig.meter.seconds()? - cpu_before,
        p99_us: work.p99_us,
    })
}

/// The reads that a contestant's disks have done.
fn disk_reads(rig: &Rig, nth: usize) -> Result<u64> {
    let (nodes, letter) = match CONTESTANTS[nth] {
        Contestant::Replication => (&SERVERS[..], 'a'),
        _ => (&[0][..], char::from(b'a' + nth as u8)),
    };
    let script = format!("read -r reads _ </sys/block/vd{letter}/stat; echo $reads");
    let reads = |&node| Ok(rig.node(node).sh(&script)?.parse::<u64>()?);
    nodes.iter().map(reads).sum()
}

pub fn serve(rig: &Rig, workload: Workload) -> Result<Findings> {
    let (title, site) = workload.site(rig.effort)?;
    let arch = rig.node(CLIENT).sh("uname -m")?.parse();
    let surfer = build_static("card-surf", arch.map_err(anyhow::Error::msg)?)?;
    rig.node(CLIENT).put(&surfer, "/usr/local/bin/")?;
    (0..CONTESTANTS.len()).try_for_each(|nth| set_up(rig, nth))?;

    let warm_up = &site.script(0, WARM_UP_REQUESTS);
    thread::scope(|scope| {
        let warming =
            (0..CONTESTANTS.len()).map(|nth| scope.spawn(move || surf(rig, nth, warm_up)));
        Vec::from_iter(warming).into_iter().try_for_each(|thread| {
            let run = thread.join().map_err(|_| anyhow!("a warm-up panicked"))?;
            run.map(drop)
        })
    })?;

    let count = (RUN_REQUESTS * rig.effort.seconds.as_secs_f64()) as usize;
    let mut all = CONTESTANTS.map(|contestant| Series::new(&contestant.name(), &title));
    let reads = || {
        (0..CONTESTANTS.len())
            .map(|nth| disk_reads(rig, nth))
            .collect::<Result<Vec<_>>>()
    };
    let before = reads()?;
    for round in 0..rig.effort.runs {
        let script = site.script(WARM_UP_REQUESTS + round as usize * count, count);
        for nth in order(all.len(), round) {
            all[nth].runs.push(surf(rig, nth, &script)?);
        }
    }
    let mut misses = Vec::new();
    for ((series, before), after) in all.iter().zip(before).zip(reads()?) {
        let name = &series.contestant;
        ensure!(
            after > before,
            "{name} has cached more than its memory holds"
        );
        let each = (after - before) as f64 / series.ios() as f64;
        misses.push(format!("{name} {each:.2}"));
    }
    rig.on(
        SERVERS[0]..CLIENT,
        "pkill -KILL nginx; while pgrep nginx; do sleep 0.1; done; umount /srv/site*",
    )?;

    let [others @ .., local] = &all;
    let row = |series: &Series| Row::rate(format!("{title}: {}", series.contestant), series, local);
    Ok(Findings {
        rows: others.iter().map(row).collect(),
        notes: vec![format!(
            "{title}, {} files: disk reads for each request: {}.",
            site.files(),
            misses.join("; ")
        )],
        series: all.into(),
        ..Findings::default()
    })
}
