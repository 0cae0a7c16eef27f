// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Keeps apart work that must not overlap. Nothing waits, since kubelet and the sweep try again.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tonic::{Result, Status};

/// The most volumes that are set up at once.
const MAX_PUBLISHES: usize = 256;
/// Volumes that name a dead host take long, and must leave room for those of other namespaces.
const MAX_OF_NAMESPACE: usize = 32;

#[derive(Clone, PartialEq)]
pub enum Work {
    Publish {
        target: PathBuf,
        /// The export's or image's.
        name: String,
        namespace: String,
    },
    Unpublish(PathBuf),
    /// Of a disk with this name.
    Detach(String),
}

impl Work {
    fn target(&self) -> Option<&PathBuf> {
        match self {
            Self::Publish { target, .. } | Self::Unpublish(target) => Some(target),
            Self::Detach(_) => None,
        }
    }

    fn namespace(&self) -> Option<&String> {
        match self {
            Self::Publish { namespace, .. } => Some(namespace),
            _ => None,
        }
    }

    fn excludes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Publish { name, .. }, Self::Detach(leaving))
            | (Self::Detach(leaving), Self::Publish { name, .. }) => name == leaving,
            _ => self.target() == other.target(),
        }
    }
}

/// The work that is under way.
#[derive(Default)]
pub struct Claims(Mutex<Vec<Work>>);

/// Its work counts as under way until it is dropped.
pub struct Claim<'a>(&'a Claims, Work);

impl Claims {
    pub fn take(&self, work: Work) -> Result<Claim<'_>> {
        let mut all = self.all();
        if all.iter().any(|other| other.excludes(&work)) {
            return Err(Status::aborted("other work on it is under way"));
        }
        if let Some(namespace) = work.namespace() {
            let publishes = || all.iter().filter_map(Work::namespace);
            let own = publishes().filter(|it| *it == namespace).count();
            if own >= MAX_OF_NAMESPACE || publishes().count() >= MAX_PUBLISHES {
                let message = "this node is setting up too many volumes, so this one waits";
                return Err(Status::resource_exhausted(message));
            }
        }
        all.push(work.clone());
        Ok(Claim(self, work))
    }

    fn all(&self) -> MutexGuard<'_, Vec<Work>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.all().retain(|work| *work != self.1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn publish(target: usize, namespace: &str) -> Work {
        Work::Publish {
            target: target.to_string().into(),
            name: "data".into(),
            namespace: namespace.into(),
        }
    }

    #[test]
    fn a_disk_is_not_detached_while_it_is_being_mounted() {
        let claims = Claims::default();
        let detach = |name: &str| claims.take(Work::Detach(name.into()));
        let mounting = claims.take(publish(0, "a")).unwrap();
        assert!(detach("data").is_err() && detach("other").is_ok());
        drop(mounting);
        let _detaching = detach("data").unwrap();
        assert!(claims.take(publish(0, "a")).is_err());
    }

    #[test]
    fn one_namespace_cannot_hold_up_the_others() {
        let claims = Claims::default();
        let taken = Vec::from_iter((0..1000).flat_map(|nth| claims.take(publish(nth, "a"))));
        assert_eq!(taken.len(), MAX_OF_NAMESPACE);
        assert!(claims.take(publish(1000, "b")).is_ok());
        assert!(claims.take(Work::Unpublish("999".into())).is_ok());
    }
}
