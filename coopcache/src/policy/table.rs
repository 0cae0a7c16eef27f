// SPDX-License-Identifier: GPL-2.0-only

//! The table of hooks that a policy's module gives the driver.

use super::{Answer, Context, Lookup, Needs, Policy, PolicyName, Request};
use super::{MAX_EXTRA_NOTES, MAX_QUEUES};

/// The version of [`Table`] and of every type that its hooks take or return.
pub const ABI_VERSION: u32 = 1;

/// A policy as its module registers it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Table {
    /// [`ABI_VERSION`] as the module saw it. This field stays first in every version.
    pub abi: u32,
    /// [`Policy::NAME`].
    pub name: PolicyName,
    /// [`Policy::NEEDS`].
    pub needs: Needs,
    /// A value for [`Context::setting`].
    pub setting: u64,
    /// This node's rack or zone, which all members learn: see [`Standing`](super::Standing).
    pub group: u16,
    pub(crate) lookup: extern "C" fn(&mut Context<'_>) -> Lookup,
    pub(crate) handle_request: extern "C" fn(&mut Context<'_>, Request) -> Answer,
    pub(crate) handle_eviction: extern "C" fn(&mut Context<'_>) -> Answer,
    pub(crate) keep_consistency: extern "C" fn(&mut Context<'_>),
}

impl Table {
    /// Makes the table of `P`. The build fails if its name is malformed or a need is out of range.
    pub const fn of<P: Policy>(setting: u64) -> Self {
        extern "C" fn lookup<P: Policy>(cx: &mut Context<'_>) -> Lookup {
            P::lookup(cx)
        }
        extern "C" fn handle_request<P: Policy>(cx: &mut Context<'_>, request: Request) -> Answer {
            P::handle_request(cx, request)
        }
        extern "C" fn handle_eviction<P: Policy>(cx: &mut Context<'_>) -> Answer {
            P::handle_eviction(cx)
        }
        extern "C" fn keep_consistency<P: Policy>(cx: &mut Context<'_>) {
            P::keep_consistency(cx);
        }
        const {
            assert!(P::NEEDS.queues >= 2, "too few queues");
            assert!(P::NEEDS.queues as usize <= MAX_QUEUES, "too many queues");
            assert!(P::NEEDS.extra_notes <= MAX_EXTRA_NOTES, "too many notes");
        }
        Self {
            abi: ABI_VERSION,
            needs: P::NEEDS,
            name: const { PolicyName::new(P::NAME.as_bytes()).expect("malformed policy name") },
            setting,
            group: 0,
            lookup: lookup::<P>,
            handle_request: handle_request::<P>,
            handle_eviction: handle_eviction::<P>,
            keep_consistency: keep_consistency::<P>,
        }
    }

    /// The same table for a node in `group`.
    pub const fn in_group(self, group: u16) -> Self {
        Self { group, ..self }
    }

    /// Whether the name is well formed and is not `none`, which stands for no policy.
    pub fn validate(&self) -> bool {
        PolicyName::new(&self.name.padded()).is_some_and(|name| name.as_str() != "none")
    }
}

/// The number that stands for a policy's name on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PolicyId(pub u32);

impl PolicyId {
    /// No policy.
    pub const NONE: Self = Self(0);

    /// The 32-bit FNV-1a hash of the name, with its lowest bit set.
    pub fn of(name: PolicyName) -> Self {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        Self(name.as_str().bytes().fold(0x811c_9dc5, step) | 1)
    }
}
