// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl mirror --follow`: asks the sources again and again, and says each thing once.

use std::collections::BTreeMap;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use card_uapi::Selector;

use super::copy::Copier;
use super::offer::Offer;
use super::upstream::{Remote, Upstream};
use crate::error::{Error, Result};
use crate::output;
use crate::store::{Folder, Mirror, Record, Store};

/// How often a source is asked.
const INTERVAL: Duration = Duration::from_secs(2);
/// The longest pause before work that could not be finished is taken up again.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Follows each mirror in a thread of its own, also those that are made later.
pub fn all(store: &Store) -> Result<()> {
    let mut threads = BTreeMap::<String, JoinHandle<_>>::new();
    loop {
        threads.retain(|_, thread| !thread.is_finished());
        for folder in store.folders()? {
            let name = folder.name.to_string();
            // A record that is damaged gets a thread too, which says so.
            if threads.contains_key(&name) || folder.read().is_ok_and(|it| it.mirror.is_none()) {
                continue;
            }
            let thread = thread::Builder::new().spawn(move || one(&folder));
            threads.insert(name, thread.map_err(|error| Error::os(&error))?);
        }
        thread::sleep(INTERVAL);
    }
}

/// Returns when the image is no longer a mirror.
pub fn one(folder: &Folder) -> Result<()> {
    let (mut follower, mut said, mut current) = (Follower::default(), Vec::new(), None);
    loop {
        let outcome = match folder.read() {
            Ok(record) => match &record.mirror {
                Some(mirror) => follower.round(folder, &record, mirror),
                None => return Ok(()),
            },
            Err(error) => Err(error),
        };
        let failed = |error: Error| error.during(format!("mirror {}", folder.name)).to_string();
        let notes = outcome.unwrap_or_else(|error| vec![failed(error)]);
        (notes.iter().filter(|note| !said.contains(*note))).for_each(output::note);
        said = notes;
        let now = folder.read().ok().and_then(|it| it.find(Selector::Current));
        if let Some(revision) = now.filter(|_| now != current) {
            output::print(revision.line(&folder.name))?;
            current = now;
        }
        thread::sleep(INTERVAL);
    }
}

#[derive(Default)]
struct Follower(Option<Attempt>);

/// The last try to bring the mirror in line.
struct Attempt {
    offer: Offer,
    /// As the try has left it.
    record: Record,
    outcome: Result<Vec<String>>,
    ended: Instant,
    pause: Duration,
}

impl Follower {
    /// Returns what keeps the mirror from being just like its source.
    fn round(&mut self, folder: &Folder, record: &Record, mirror: &Mirror) -> Result<Vec<String>> {
        let remote = Remote::ask(mirror)?;
        let same =
            (self.0.as_ref()).filter(|it| it.offer == *remote.offer() && it.record == *record);
        let pause = match same {
            Some(last) if last.outcome == Ok(Vec::new()) || last.ended.elapsed() < last.pause => {
                return last.outcome.clone()
            }
            Some(last) => LONGEST_PAUSE.min(2 * last.pause),
            None => INTERVAL,
        };
        let outcome = super::load(mirror)
            .and_then(|kernel| Copier::new(folder, &remote, &kernel, false)?.run());
        self.0 = Some(Attempt {
            offer: remote.offer().clone(),
            record: folder.read()?,
            outcome: outcome.clone(),
            ended: Instant::now(),
            pause,
        });
        outcome
    }
}
