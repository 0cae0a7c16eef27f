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

use coopcache::policy::{
    Answer, Audience, Context, Lookup, NodeId, Policy, Request, Source, Table, Word,
};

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

/// With a fetch to a master: ask the other masters.
const SEARCH: Word = Word([1, 0, 0, 0]);

/// The first tier: a member whose summary lists the block. Each node starts with the one after it,
/// which spreads the load.
fn listed_holder(cx: &Context<'_>) -> Option<NodeId> {
    let later = cx.holders.iter().filter(|&&holder| holder > cx.me);
    let mut ring = later.chain(cx.holders).copied();
    ring.find(|&holder| !cx.standing(holder).lagging)
}

/// The second tier.
fn search(cx: &mut Context<'_>) -> Source {
    cx.poll = match Scheme::of(cx) {
        Scheme::Digests => None,
        Scheme::Queries => Some(Audience::Everyone),
        Scheme::QuerySummary => Some(Audience::Group),
        // A master's counterparts are the other masters.
        _ if is_master(cx) => Some(Audience::Counterparts),
        _ => {
            cx.word = SEARCH;
            return gateway(cx).map_or(Source::Disk, Source::Member);
        }
    };
    Source::Disk
}

fn is_master(cx: &Context<'_>) -> bool {
    cx.me != NodeId::ORIGIN && cx.standing(cx.me).rank == 0
}

/// This node's master, if it keeps up and there is another group to ask.
fn gateway(cx: &Context<'_>) -> Option<NodeId> {
    cx.audience(Audience::Counterparts).next()?;
    let master = cx.audience(Audience::Group).next();
    master.filter(|&master| !cx.standing(master).lagging)
}

/// A master that is alone in its group has nobody to dedicate itself to.
fn is_dedicated(cx: &Context<'_>) -> bool {
    Scheme::of(cx) == Scheme::SummaryMasterQuery
        && is_master(cx)
        && cx.standing(cx.me).group_size > 1
}

struct Tiered;

impl Policy for Tiered {
    const NAME: &'static str = "tiered";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let source = match listed_holder(cx) {
            Some(holder) => Source::Member(holder),
            None if cx.me == NodeId::ORIGIN => Source::Disk,
            None => search(cx),
        };
        Lookup {
            source,
            exclusive: false,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            Request::Fetch { .. } | Request::Query { .. } if cx.cached => Answer::Accept,
            Request::Fetch { word: SEARCH, .. } => {
                cx.poll = Some(Audience::Counterparts);
                Answer::Decline
            }
            Request::Query { .. } => listed_holder(cx).map_or(Answer::Decline, |holder| {
                Answer::Forward(holder, Word::EMPTY)
            }),
            Request::Reply { .. } if !is_dedicated(cx) => Answer::Accept,
            _ => Answer::Decline,
        }
    }

    fn handle_eviction(_: &mut Context<'_>) -> Answer {
        Answer::Decline
    }
}
