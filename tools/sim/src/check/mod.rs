// SPDX-License-Identifier: GPL-2.0-only

//! One seed's run: a cluster, a workload and faults; then recovery, shutdown, and the verdict.

mod classes;
mod dice;
mod faults;
mod plan;
mod plots;
mod policy;
mod sealed;
mod workload;

pub use policy::Policy;

use std::panic::catch_unwind;

use coopcache::limits::TICK;
use coopcache::{Access, Extent, Refusal, Rule, Sector};
use fastrand::Rng;

use crate::checkers::{bounds, progress, verify, Checker, Verdict, Violation};
use crate::history::History;
use crate::{Cluster, Io, NodeNo, OnBug};
use faults::Faults;
use plan::{Plan, SERVER};
use workload::Workload;

/// What is not left to the seed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    /// The only policy to run.
    pub policy: Option<Policy>,
    /// A safety rule that no node keeps.
    pub waived: Option<Rule>,
    /// What follows a broken invariant.
    pub on_bug: OnBug,
    /// Whether to print all that happens.
    pub trace: bool,
}

/// Whether `seed` runs a sealed image, as one in four does.
pub fn is_sealed(seed: u64) -> bool {
    seed % 4 == 2
}

/// Runs `seed`. The same seed and overrides always give the same history.
pub fn run(seed: u64, overrides: Overrides) -> Result<History, Violation> {
    catch_unwind(|| play(seed, &overrides)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied());
        Err(Violation {
            checker: Checker::Panic,
            detail: text.unwrap_or_default().to_owned(),
        })
    })
}

fn play(seed: u64, overrides: &Overrides) -> Result<History, Violation> {
    let mut rng = Rng::with_seed(seed);
    let plan = Plan::pick(&mut rng, overrides, is_sealed(seed));
    if overrides.trace {
        println!("seed {seed}: {plan:?}");
    }
    let cluster = plan.build(&mut rng, overrides);
    let mut workload = Workload::new(&cluster, &plan, rng.fork());
    let mut faults = Faults::new(&cluster, &plan, rng.fork());

    let lived = stress(&cluster, &plan, &mut workload, &mut faults)
        .and_then(|()| match &plan.sealed {
            Some(sealed) => (sealed.recover(&cluster, &plan))
                .and_then(|()| progress::failures(&cluster, faults.paused))
                .and_then(|()| sealed.probe(&cluster, &plan, &mut rng)),
            None => recover(&cluster, &plan)
                .and_then(|()| progress::failures(&cluster, faults.paused))
                .and_then(|()| probe(&cluster, &plan, &mut workload)),
        })
        .and_then(|()| bounds::idle(&cluster))
        .and_then(|()| bounds::shutdown(&cluster));
    // Whatever is still volatile must be allowed to be.
    cluster.crash(SERVER);
    verify(&cluster)?;
    lived?;
    bounds::messages(&cluster.history(), cluster.now())?;
    Ok(cluster.into_history())
}

/// Runs the workload until the plan's time is up and every plot has mended what it broke.
fn stress(
    cluster: &Cluster,
    plan: &Plan,
    workload: &mut Workload<'_>,
    faults: &mut Faults<'_>,
) -> Verdict {
    while cluster.now() < plan.length || faults.due().is_some() {
        let due = faults.due().unwrap_or(workload.due).min(workload.due);
        let interrupted = cluster.run_until(due.saturating_sub(cluster.now()), || {
            let history = cluster.history();
            faults.notice(&history.messages) || history.completed.len() > workload.seen
        });
        if !interrupted {
            bounds::memory(cluster)?;
        }
        faults.advance(workload);
        workload.advance();
    }
    Ok(())
}

fn recover(cluster: &Cluster, plan: &Plan) -> Verdict {
    // A writer that has lost to another must be attached anew.
    let has_lost = |node| {
        let refusal = cluster.status(node).refusal;
        matches!(
            refusal,
            Some(Refusal::WriterBusy(_) | Refusal::ClaimLost(_))
        )
    };
    // A pardon is skipped if it falls due while the disk node is frozen.
    let is_banned = |node| matches!(cluster.status(node).refusal, Some(Refusal::NotAllowed(_)));
    // A reset that the last fault held back has yet to arrive, and until then all looks well.
    cluster.run_for(TICK);
    progress::recovers(cluster, SERVER, plan.terms.lease, || {
        if cluster.nodes().any(is_banned) {
            cluster.allow(SERVER, cluster.nodes());
        }
        for node in cluster.nodes().filter(|&node| has_lost(node)) {
            cluster.detach(node);
            cluster.attach(node, SERVER, false);
        }
    })
}

/// Has every node of a healthy cluster read what one has written.
fn probe(cluster: &Cluster, plan: &Plan, workload: &mut Workload<'_>) -> Verdict {
    let writer = writer(cluster, plan);
    let size = Sector(cluster.disk_sectors(SERVER));
    for &start in plan.hot.iter().filter(|&&start| start < size.0) {
        let mut extent = Extent::new(Sector(start), plan.hot_sectors);
        extent.end = extent.end.min(size);
        if let (Some(writer), true) = (writer, start == plan.hot[0]) {
            let first = Extent::new(extent.start, plan.unit());
            progress::serves(cluster, writer, workload.write(first))?;
        }
        for node in cluster.nodes() {
            progress::serves(cluster, node, Io::read(extent))?;
        }
    }
    writer.map_or(Ok(()), |node| progress::serves(cluster, node, Io::flush()))
}

/// A node of a healthy cluster that may write, unless the export is read-only.
fn writer(cluster: &Cluster, plan: &Plan) -> Option<NodeNo> {
    if plan.terms.access == Access::ReadOnly {
        return None;
    }
    match cluster.with_disk(SERVER, |disk| disk.claim()) {
        Ok(()) => Some(SERVER),
        Err(_) => {
            let holder = cluster.status(SERVER).writer;
            let holds = |node: &NodeNo| Some(node.address().ip()) == holder;
            Some(cluster.nodes().find(holds).unwrap_or(SERVER))
        }
    }
}
