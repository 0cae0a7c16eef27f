// SPDX-License-Identifier: GPL-2.0-only

//! Packs a shard's own state into the room that the driver gives it.

use coopcache::policy::{Context, NodeId};

use super::guests::Host;
use super::ledger::Ledger;
use super::shadow::{Mark, Shadow};

/// What a shard keeps in the first four values of its `scratch`.
#[derive(Clone, Copy)]
pub(super) struct State {
    pub(super) shadow: Shadow,
    pub(super) ledger: Ledger,
    pub(super) host: Host,
}

impl State {
    #[inline]
    pub(super) fn of(cx: &Context<'_>) -> Self {
        let [clock, depths, account, times, ..] = *cx.scratch;
        let part = |value: u64, nth: u32| (value >> (nth * u16::BITS)) as u16;
        let marks = [0, 1, 2].map(|nth| Mark {
            at: part(clock, nth),
            depth: part(depths, nth),
        });
        Self {
            shadow: Shadow {
                now: part(clock, 3),
                marks,
                since: times as u32,
                dropped_at: part(depths, 3),
            },
            ledger: Ledger {
                lead: part(account, 0) as i16,
                promise: part(account, 1) as i16,
            },
            host: Host {
                id: NodeId(part(account, 2)),
                horizon: (times >> u32::BITS) as u32,
            },
        }
    }

    #[inline]
    pub(super) fn store(&self, cx: &mut Context<'_>) {
        let Self {
            shadow,
            ledger,
            host,
        } = self;
        let join = |parts: [u16; 4]| parts.iter().rfold(0, |all, &it| all << 16 | u64::from(it));
        let [a, b, c] = shadow.marks;
        cx.scratch[..4].copy_from_slice(&[
            join([a.at, b.at, c.at, shadow.now]),
            join([a.depth, b.depth, c.depth, shadow.dropped_at]),
            join([ledger.lead as u16, ledger.promise as u16, host.id.0, 0]),
            u64::from(host.horizon) << u32::BITS | u64::from(shadow.since),
        ]);
    }
}
