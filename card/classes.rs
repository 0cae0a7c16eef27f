// SPDX-License-Identifier: GPL-2.0-only

//! Copies a map of classes in from user space.

use coopcache::policy::Class;
use coopcache::{BlockNo, ClassMap, ClassRun};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::uaccess::UserSlice;

use crate::host::Disk;
use crate::sys::errno::EBADMSG;
use crate::sys::uapi::{self, card_class_run, card_classes};

const _: () = assert!(
    uapi::CARD_CLASS_DIRECT == Class::DIRECT.0
        && uapi::CARD_CLASS_DROP == Class::DROP.0
        && uapi::CARD_CLASS_DISCARD_CACHE == Class::DISCARD_CACHE.0
        && uapi::CARD_CLASS_REPLICATED == Class::REPLICATED.0
);

/// Gives `disk` the map that `arg` points to. If that fails, the disk keeps the one that it has.
pub(crate) fn load(disk: &Disk, arg: &mut card_classes) -> Result {
    if arg.count > uapi::CARD_MAX_CLASS_RUNS {
        return Err(E2BIG);
    }
    if arg.count == 0 {
        disk.set_classes(None);
        return Ok(());
    }
    let runs = copy_runs(UserPtr::from_addr(arg.runs as usize), arg.count as usize)?;
    let map = ClassMap::new(runs).map_err(|nth| {
        arg.malformed = nth as u32;
        EBADMSG
    })?;
    disk.set_classes(Some(Arc::new(map, GFP_KERNEL)?));
    Ok(())
}

fn copy_runs(from: UserPtr, count: usize) -> Result<KVVec<ClassRun>> {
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
