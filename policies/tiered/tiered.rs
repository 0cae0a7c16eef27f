// SPDX-License-Identifier: GPL-2.0-only

//! Two-tier lookup (Lancellotti, Ciciani and Colajanni), for clients in several racks or zones.
//!
//! Each client keeps what it reads. It looks for a block first in the summaries that some members
//! send it, and then queries some others, who answer for themselves and from the summaries that
//! they have. The schemes differ in who those members are.
//!
//! The disk node is the paper's origin server, and in no group. A group's *master* is its first
//! member. A fetch that finds no block where a summary has listed it goes to the disk node.
//!
//! The paper's master tells the reader where the block is. Here it passes the fetch on.

use coopcache::policy::{Answer, Audience, Context, Lookup, NodeId, Policy, Table, Word};

/// Who gets summaries, and who gets queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// Summaries within a group, and queries between the masters.
    SummaryQuery,
    /// The same with dedicated masters, which keep no blocks.
    SummaryMasterQuery,
    /// Summaries between counterparts in different groups, and queries within a group.
    QuerySummary,
    /// Queries to all, as in ICP.
    Queries,
    /// Summaries to all, as in Cache Digests.
    Digests,
}

impl Scheme {
    /// The scheme that the module's parameter calls by this number.
    pub fn numbered(number: u64) -> Option<Self> {
        use Scheme::*;
        let mut all = [
            SummaryQuery,
            SummaryMasterQuery,
            QuerySummary,
            Queries,
            Digests,
        ]
        .into_iter();
        all.find(|&scheme| scheme as u64 == number)
    }

    /// The policy with this scheme.
    pub const fn table(self) -> Table {
        let mut table = Table::of::<Tiered>(self as u64);
        table.needs.summaries = match self {
            Self::SummaryQuery | Self::SummaryMasterQuery => Some(Audience::Group),
            Self::QuerySummary => Some(Audience::Counterparts),
            Self::Queries => None,
            Self::Digests => Some(Audience::Everyone),
        };
        table
    }

    fn of(cx: &Context<'_>) -> Self {
        Self::numbered(cx.setting).unwrap_or(Self::SummaryQuery)
    }
}

/// The word with which a fetch asks a master to query the other masters.
const SEARCH: Word = Word([1, 0, 0, 0]);

/// The first tier finds a member whose summary lists the block. To spread the load, each node
/// starts with the member after itself.
fn listed_holder(cx: &Context<'_>) -> Option<NodeId> {
    let later = cx.holders.iter().filter(|&&holder| holder > cx.me);
    let mut ring = later.chain(cx.holders).copied();
    ring.find(|&holder| !cx.standing(holder).lagging)
}

/// The second tier starts a poll, or returns the master that is to start one.
fn search(cx: &mut Context<'_>) -> Option<NodeId> {
    cx.poll = match Scheme::of(cx) {
        Scheme::Digests => None,
        Scheme::Queries => Some(Audience::Everyone),
        Scheme::QuerySummary => Some(Audience::Group),
        // A master's counterparts are the other masters.
        _ if is_master(cx) => Some(Audience::Counterparts),
        _ => {
            cx.word = SEARCH;
            return own_master(cx);
        }
    };
    None
}

fn is_master(cx: &Context<'_>) -> bool {
    cx.me != NodeId::ORIGIN && cx.standing(cx.me).rank == 0
}

/// This node's master, if it does not lag and there is another group to ask.
fn own_master(cx: &Context<'_>) -> Option<NodeId> {
    cx.audience(Audience::Counterparts).next()?;
    let master = cx.audience(Audience::Group).next();
    master.filter(|&master| !cx.standing(master).lagging)
}

/// Whether this node is a master that caches nothing. One that is alone in its group does cache.
fn is_dedicated(cx: &Context<'_>) -> bool {
    Scheme::of(cx) == Scheme::SummaryMasterQuery
        && is_master(cx)
        && cx.standing(cx.me).group_size > 1
}

struct Tiered;

impl Policy for Tiered {
    const NAME: &'static str = "tiered";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        Lookup::inclusive(match listed_holder(cx) {
            None if cx.me != NodeId::ORIGIN => search(cx),
            holder => holder,
        })
    }

    fn on_fetch(cx: &mut Context<'_>, _: NodeId, _: u8, word: Word) -> Answer {
        cx.poll = (!cx.cached && word == SEARCH).then_some(Audience::Counterparts);
        Answer::accept_if(cx.cached)
    }

    fn on_query(cx: &mut Context<'_>, _: NodeId, _: Word) -> Option<NodeId> {
        cx.cached.then_some(cx.me).or_else(|| listed_holder(cx))
    }

    fn on_reply(cx: &mut Context<'_>, _: Option<NodeId>, _: Word) -> bool {
        !is_dedicated(cx)
    }
}
