// SPDX-License-Identifier: GPL-2.0-only

//! The answers to those who ask what a node serves. They see only what they may attach.
//!
//! Closing could cut a list short, so that is left to the asker or to the timer for strangers.

use super::Connection;
use crate::limits::MAX_PLAIN_LISTED;
use crate::wire::{Head, ListEnd, Listed, Refused};
use crate::{Disk, ExportName, Features, Host, Link, Node, Refusal};

impl<H: Host, N: Node<H>> Connection<H, N> {
    /// Describes `disk`, if it is an export that the other end may attach, and is no revision.
    fn listed(&self, node: &N, disk: &Disk<H>) -> Option<Listed> {
        node.grant(self.key, disk)
            .filter(|_| disk.seal().is_none())?;
        disk.listed_for(self.link.remote())
    }

    #[inline(never)]
    pub(super) fn on_list(&mut self, node: &N) {
        let room = core::cell::Cell::new(match self.agreed.has(Features::SEALED) {
            true => usize::MAX,
            false => MAX_PLAIN_LISTED,
        });
        let send = |listed: Listed| {
            if room.replace(room.get().saturating_sub(1)) > 0 {
                self.link.send(&Head::of(listed));
            }
        };
        node.find_disk(|disk| {
            self.listed(node, disk).map(send);
            false
        });
        node.each_image(self.applicant(), send);
        self.end_list(Ok(()));
    }

    #[inline(never)]
    pub(super) fn on_list_revisions(&mut self, node: &N, name: ExportName) {
        let is_export = |it: &Disk<H>| it.config.name == name && self.listed(node, it).is_some();
        let result = match node.find_disk(is_export) {
            Some(_) => Ok(()),
            None => node.each_revision(self.applicant(), name, |it| self.link.send(&Head::of(it))),
        };
        self.end_list(result);
    }

    fn end_list(&mut self, result: Result<(), Refusal>) {
        self.link.send(&match result {
            Ok(()) => Head::of(ListEnd {}),
            Err(reason) => Head::of(Refused { reason }),
        });
        self.ended = Some(Refusal::Unreachable);
    }
}
