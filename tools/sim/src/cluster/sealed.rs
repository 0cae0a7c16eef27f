// SPDX-License-Identifier: GPL-2.0-only

//! Publishing, serving and attaching sealed images, and flipping their bits.

use std::rc::Rc;

use coopcache::{BlockNo, Role, Selector};

use super::{Cluster, Disk, Image, NodeNo};
use crate::history::Flip;

/// Where a disk comes from.
#[derive(Clone, Debug)]
pub struct Source {
    /// The disk nodes, in the order in which to try them.
    pub servers: Vec<NodeNo>,
    /// The revision.
    pub revision: Selector,
    /// Whether each block is checked against the digest in `revision`.
    pub is_checked: bool,
}

impl Source {
    /// The current revision, or an export that is no image.
    pub fn at(servers: &[NodeNo]) -> Self {
        Self {
            servers: servers.into(),
            revision: Selector::Current,
            is_checked: false,
        }
    }

    /// The revision that has the digest of `image`, with each block checked.
    pub fn pinned(servers: &[NodeNo], image: Image) -> Self {
        Self {
            revision: Selector::Digest(image.digest()),
            is_checked: true,
            ..Self::at(servers)
        }
    }
}

impl Cluster {
    /// Adds `image` to the node's store, unless it is there, and makes it the current revision.
    pub fn publish(&self, no: NodeNo, image: Image) {
        self.env.trace(no, format_args!("publishes {image:?}"));
        self.env.images.borrow_mut().insert(image);
        let node = self.node(no);
        let mut store = node.store.borrow_mut();
        let older = store.revisions.iter().take_while(|&&it| it != image);
        store.current = 1 + older.count() as u32;
        if !store.revisions.contains(&image) {
            store.revisions.push(image);
        }
        let seals = Vec::from_iter(store.seals());
        drop(store);
        for disk in node.disks() {
            seals.iter().for_each(|&(seal, _)| disk.set_seal(seal));
        }
    }

    /// The revisions in the node's store.
    pub fn revisions(&self, node: NodeNo) -> Vec<Image> {
        self.node(node).store.borrow().revisions.clone()
    }

    /// Boots the node if it is down, and serves its store.
    ///
    /// The revision that is current now becomes the node's disk. Others are opened when asked for.
    pub fn serve(&self, no: NodeNo) {
        self.boot(no);
        let node = self.node(no);
        assert!(node.disk().is_none(), "{no:?} has a disk already");
        node.store.borrow_mut().is_stopping = false;
        let current = node.store.borrow().current;
        node.open(current);
    }

    /// Stops serving the store, and closes all revisions but the node's own disk, members or not.
    pub fn start_to_stop(&self, no: NodeNo) {
        let node = self.node(no);
        node.store.borrow_mut().is_stopping = true;
        (node.revisions.take().iter()).for_each(|disk| disk.shutdown());
    }

    /// Removes all revisions from the store of a node that is not serving it.
    pub fn empty_store(&self, node: NodeNo) {
        self.node(node).store.take();
    }

    /// Closes the revisions that have no member, except for the node's own disk.
    pub fn close_idle_revisions(&self, node: NodeNo) {
        let revisions = &self.node(node).revisions;
        let (idle, used): (Vec<_>, _) =
            (revisions.take().into_iter()).partition(|it| it.clients() == 0);
        revisions.replace(used);
        idle.iter().for_each(|disk| disk.shutdown());
    }

    /// Starts to attach `source`, for reading.
    pub fn attach_source(&self, node: NodeNo, source: Source) {
        self.set_up(node, Role::Attach { write: false }, source);
    }

    /// Corrupts a block of the file of `image` in the node's store, until [`Cluster::mend_store`].
    pub fn flip_in_store(&self, node: NodeNo, image: Image, block: BlockNo) {
        self.record_flip(node, "store", Flip { image, block });
        (self.node(node).store.borrow_mut().flipped).insert((image, block));
    }

    /// Ends every [`Cluster::flip_in_store`] on the node.
    pub fn mend_store(&self, node: NodeNo) {
        self.env.trace(node, format_args!("mends its store"));
        self.node(node).store.borrow_mut().flipped.clear();
    }

    /// Corrupts the copies of a block of the file of `image` that the node has in memory now.
    pub fn flip_in_memory(&self, node: NodeNo, image: Image, block: BlockNo) {
        self.record_flip(node, "memory", Flip { image, block });
        (self.env.machine(node).pages).flip(image.content_at(block.sector().0));
    }

    fn record_flip(&self, node: NodeNo, place: &str, flip: Flip) {
        self.env
            .trace(node, format_args!("has {flip:?} in its {place}"));
        self.env.history.borrow_mut().flips.push(flip);
    }

    /// The node's disk, and the other revisions that it has open.
    pub fn disks(&self, node: NodeNo) -> Vec<Rc<Disk>> {
        self.node(node).disks()
    }

    /// The revision that the node's disk is bound to: by its digest, or else by its first join.
    pub fn image(&self, node: NodeNo) -> Option<Image> {
        let (disk, images) = (self.disk(node), self.env.images.borrow());
        let image = &disk.host().image;
        if image.get().is_none() && !images.is_empty() {
            let identity = disk.status().terms.map(|terms| terms.identity);
            image.set(
                images
                    .iter()
                    .copied()
                    .find(|it| match disk.config().revision {
                        Selector::Digest(digest) => it.digest() == digest,
                        _ => Some(it.terms().identity) == identity,
                    }),
            );
        }
        image.get()
    }

    /// The disk node at which the node is a member, or tries next to become one.
    pub fn server_of(&self, node: NodeNo) -> NodeNo {
        NodeNo::at(self.disk(node).server()).unwrap_or(node)
    }

    /// The disk nodes that the node may get its disk from.
    pub fn servers_of(&self, node: NodeNo) -> Vec<NodeNo> {
        let disk = self.disk(node);
        let servers = (0..).map_while(|nth| disk.nth_server(nth));
        Vec::from_iter(servers.map(|it| NodeNo::at(it.address).unwrap_or(node)))
    }
}
