// SPDX-License-Identifier: GPL-2.0-only

//! What the disk node tells the members about one another. Each hears only of those that it knows:
//! its [cell](crate::cell), its partners and the disk node.

use super::{members::Member, Origin};
use crate::wire::{Cell, Head, MemberDown, MemberInfo, MemberReport, MemberUp, Profile, Report};
use crate::{Features, Host, Link, NodeId};

impl<H: Host> Origin<H> {
    pub(super) fn cell_of(&self, id: NodeId) -> Cell {
        Cell {
            full: self.full_cells,
            ..Cell::of(id, self.sizes.seats)
        }
    }

    /// The clients in the cell of `id`, and the disk node.
    fn cell_mates(&self, id: NodeId) -> impl Iterator<Item = (NodeId, &Member<H>)> {
        let cell = self.cell_of(id);
        self.records((0..=cell.seats).map(move |seat| cell.id_at(NodeId(seat))))
    }

    /// The members that `id` knows, itself included.
    fn known_to(&self, id: NodeId) -> impl Iterator<Item = (NodeId, &Member<H>)> {
        let (cell, end) = (self.cell_of(id), self.members_end as u16);
        let has_partners = id != NodeId::ORIGIN && self.member(id).is_some_and(Member::has_cells);
        let same_seat = (cell.name_of(id).0..end).step_by(cell.seats.into());
        let others = same_seat
            .map(NodeId)
            .filter(move |&it| has_partners && it != id);
        let partners = self.records(others).filter(|(_, it)| it.has_cells());
        self.cell_mates(id).chain(partners)
    }

    /// Whether `id` is a client of another cell than the disk node's.
    fn is_afar(&self, id: NodeId) -> bool {
        id.0 > self.sizes.seats
    }

    /// How many members the other cells have.
    pub(crate) fn count_afar(&self) -> u32 {
        self.sessions().filter(|&(id, _)| self.is_afar(id)).count() as u32
    }

    /// Tells `to` how member `id` stands.
    fn tell(&self, (to, listener): (NodeId, &Member<H>), id: NodeId) -> Option<()> {
        let (link, epoch, name) = (
            listener.link.as_ref()?,
            self.epoch,
            self.cell_of(to).name_of(id),
        );
        // Those who hold different keys can't reach one another, and have no cause to trust each other.
        let is_foreign = self.member(id).is_some_and(|it| it.grant != listener.grant);
        if is_foreign && ![id, to].contains(&NodeId::ORIGIN) {
            return None;
        }
        let Some(record) = self.member(id).filter(|member| member.link.is_some()) else {
            link.send(&Head::of(MemberDown { epoch, id: name }));
            return Some(());
        };
        let member = MemberUp {
            epoch,
            id: name,
            address: record.address,
            // The disk node's cache belongs to the first cell.
            profile: match is_foreign || (id == NodeId::ORIGIN && self.is_afar(to)) {
                true => Profile::default(),
                false => record.profile,
            },
        };
        let features = record.offered;
        link.send(&match listener.agreed.has(Features::MEMBER_FEATURES) {
            true => Head::of(MemberInfo { member, features }),
            false => Head::of(member),
        });
        Some(())
    }

    /// Tells a newcomer of the others that it is to know.
    pub(super) fn introduce(&self, id: NodeId) -> Option<()> {
        let newcomer = self.member(id)?;
        for (other, _) in
            (self.known_to(id)).filter(|(it, theirs)| *it != id && theirs.link.is_some())
        {
            self.tell((id, newcomer), other);
        }
        Some(())
    }

    /// Tells all who know `id` how it stands now.
    pub(super) fn announce(&mut self, id: NodeId) {
        self.epoch.0 = self.epoch.0.saturating_add(1);
        if id == NodeId::ORIGIN {
            return self.each_member().for_each(|to| _ = self.tell(to, id));
        }
        let listeners = self.known_to(id);
        (listeners.filter(|&(to, _)| to != NodeId::ORIGIN || !self.is_afar(id)))
            .for_each(|to| _ = self.tell(to, id));
        self.review_cell(id);
    }

    /// Tells all members if the cell of `id` has become full, or has ceased to be.
    ///
    /// An empty seat in a full cell costs a second read of its share of the disk. The two
    /// thresholds lie apart, so that one member which comes and goes moves no stripes.
    fn review_cell(&mut self, id: NodeId) {
        let Cell {
            seats,
            number,
            full,
        } = self.cell_of(id);
        let clients = self.cell_mates(id).filter(|&(it, _)| it != NodeId::ORIGIN);
        let taken = clients.filter(|(_, it)| it.link.is_some() && it.has_cells());
        let (empty, was_full) = (seats - taken.count() as u16, full >> number & 1 != 0);
        if was_full != (empty <= seats / if was_full { 2 } else { 16 }) {
            self.full_cells ^= 1 << number;
            for (to, member) in self.each_member().filter(|(_, it)| it.has_cells()) {
                (member.link.iter()).for_each(|link| link.send(&Head::of(self.cell_of(to))));
            }
        }
    }

    /// Passes a member's report on in its cell. Its first one also gets it those of the others.
    pub(crate) fn on_report(&mut self, id: NodeId, link: &H::Link, &report: &Report) {
        let Some(member) = self.member_on(id, link) else {
            return;
        };
        let is_first = member.report.replace(report).is_none();
        let exchange = |other: (NodeId, &Member<H>)| {
            self.pass_report(other.0, id);
            if is_first {
                self.pass_report(id, other.0);
            }
        };
        match id {
            NodeId::ORIGIN => self.each_member().for_each(exchange),
            _ => self.cell_mates(id).for_each(exchange),
        }
    }

    /// A member that has reported knows the frame, and one that has yet to will get it then.
    fn pass_report(&self, to: NodeId, from: NodeId) -> Option<()> {
        let is_known = to != from && (to != NodeId::ORIGIN || !self.is_afar(from));
        let listener = self
            .member(to)
            .filter(|it| is_known && it.report.is_some())?;
        let is_akin = |it: &&Member<H>| it.link.is_some() && it.grant == listener.grant;
        let report = self.member(from).filter(is_akin)?.report?;
        let id = self.cell_of(to).name_of(from);
        (listener.link.as_ref()?).send(&Head::of(MemberReport { id, report }));
        Some(())
    }
}
