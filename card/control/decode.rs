// SPDX-License-Identifier: GPL-2.0-only

//! Checks the fields of the control calls' arguments, and turns them into the driver's types.

use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, DEFAULT_IO_TIMEOUT, MAX_CONNECTIONS};
use coopcache::{
    policy::Class, Allowed, BlockNo, ClassRun, Digest, ExportName, IpPrefix, PolicyName,
};
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

use crate::sys::uapi::{self, card_allowed, card_class_run, card_classes, card_keys, card_setup};
use crate::sys::{crypto, page::Page};
use crate::{driver::Setup, driver::SetupKeys, failure::decode_address, node::Keys};

const _: () = assert!(
    uapi::CARD_CLASS_DIRECT == Class::DIRECT.0
        && uapi::CARD_CLASS_DROP == Class::DROP.0
        && uapi::CARD_CLASS_DISCARD_CACHE == Class::DISCARD_CACHE.0
        && uapi::CARD_CLASS_REPLICATED == Class::REPLICATED.0
);
static_assert!(coopcache::limits::MAX_PREFIXES == uapi::CARD_MAX_PREFIXES as usize);
static_assert!(MAX_CONNECTIONS as u32 == uapi::CARD_MAX_CONNECTIONS);

/// bindgen reads this constant, all ones, as -1.
const CACHE_DEFAULT: u64 = uapi::CARD_CACHE_DEFAULT as u64;

/// Refuses flags other than `known`, and reserved fields that are not zero.
pub(super) fn check_unused(flags: u32, known: u32, reserved: &[u32]) -> Result {
    let unused = flags & !known == 0 && reserved.iter().all(|&word| word == 0);
    unused.then_some(()).ok_or(EINVAL)
}

/// Reads a number of milliseconds, where zero stands for `default`.
pub(super) fn duration(milliseconds: u32, default: Duration) -> Duration {
    match milliseconds {
        0 => default,
        _ => Duration::from_millis(milliseconds.into()),
    }
}

/// Reads a fail-I/O timer.
pub(super) fn timeout(milliseconds: u32) -> Option<Duration> {
    (milliseconds != uapi::CARD_TIMEOUT_NEVER).then(|| duration(milliseconds, DEFAULT_IO_TIMEOUT))
}

/// Reads an export's name.
pub(super) fn name(padded: &[u8]) -> Result<ExportName> {
    ExportName::new(padded).ok_or(EINVAL)
}

/// Reads the size of a cache in blocks, or `None` for the default.
pub(super) fn cache(bytes: u64) -> Option<u64> {
    (bytes != CACHE_DEFAULT).then(|| Page::total().min(bytes / BLOCK_BYTES as u64))
}

/// Reads a policy's name, which may be empty.
pub(super) fn policy(padded: &[u8]) -> Result<Option<PolicyName>> {
    let is_empty = padded.iter().all(|&byte| byte == 0);
    let name = PolicyName::new(padded);
    (is_empty || name.is_some()).then_some(name).ok_or(EINVAL)
}

/// Reads the addresses that an export allows. They are too large for the stack of a deep call.
#[inline(never)]
pub(super) fn allowed(raw: &card_allowed) -> Result<KBox<Allowed>> {
    check_unused(0, 0, &[raw.reserved])?;
    let mut allowed = Allowed::ANY;
    for raw in raw.prefixes.get(..raw.count as usize).ok_or(E2BIG)? {
        let address = decode_address(raw.address);
        let prefix = IpPrefix::around(address, raw.length.try_into()?);
        let prefix = prefix.filter(|prefix| prefix.address() == address);
        allowed.push(prefix.ok_or(EINVAL)?).ok_or(E2BIG)?;
    }
    Ok(KBox::new(allowed, GFP_KERNEL)?)
}

/// Reads a port, which may be zero.
pub(super) fn port(port: u32) -> Result<Option<u16>> {
    Ok(Some(port.try_into()?).filter(|&port| port != 0))
}

/// Reads a number of connections, where zero leaves the choice to the driver.
pub(super) fn connections(count: u32) -> Result<Option<u8>> {
    match u8::try_from(count) {
        Ok(0) => Ok(None),
        Ok(count @ 1..=MAX_CONNECTIONS) => Ok(Some(count)),
        _ => Err(EINVAL),
    }
}

/// Decodes `raw`, and wipes it whatever the result.
pub(super) fn take_keys(raw: &mut card_keys) -> Result<Keys> {
    let (dial, also) = (crypto::Key::new(&raw.dial), crypto::Key::new(&raw.also));
    *raw = card_keys::default();
    Ok(Keys {
        dial: dial?,
        also: also?,
    })
}

/// Reads a digest, where zeros stand for none.
pub(super) fn digest(bytes: [u8; 32]) -> Option<Digest> {
    Some(Digest(bytes)).filter(|&digest| digest != Digest::default())
}

/// Decodes `setup`, given an attachment's flags, and wipes the keys from it whatever the result.
pub(super) fn take_setup(setup: &mut card_setup, attach_flags: u32) -> Result<Setup> {
    let keys = take_keys(&mut setup.keys)?;
    Ok(Setup {
        keys: match attach_flags & uapi::CARD_ATTACH_OWN_KEYS {
            0 => SetupKeys::Node(keys),
            _ => SetupKeys::Own(keys),
        },
        name: name(&setup.name)?,
        cache_cap: cache(setup.cache_bytes),
        io_timeout: timeout(setup.io_timeout_ms),
    })
}

/// Copies in the runs of a class map from user space.
pub(super) fn class_runs(arg: &card_classes) -> Result<KVVec<ClassRun>> {
    if arg.count > uapi::CARD_MAX_CLASS_RUNS {
        return Err(E2BIG);
    }
    let (from, count) = (UserPtr::from_addr(arg.runs as usize), arg.count as usize);
    let mut reader = UserSlice::new(from, count * size_of::<card_class_run>()).reader();
    let mut runs = KVVec::with_capacity(count, GFP_KERNEL | __GFP_NOWARN)?;
    for _ in 0..count {
        let mut raw = card_class_run::default();
        reader.read_slice(raw.as_mut_bytes())?;
        let run = ClassRun {
            first: BlockNo(raw.first_block),
            blocks: raw.blocks,
            class: Class(raw.flags),
        };
        runs.push_within_capacity(run)?;
    }
    Ok(runs)
}
