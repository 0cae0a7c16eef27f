// SPDX-License-Identifier: GPL-2.0-only

//! Traces that are made up, from a description such as `zipf:size=1G,alpha=0.9`.

use std::str::FromStr;

use anyhow::{anyhow, bail, ensure, Error, Result};
use fastrand::Rng;

use super::{Request, BLOCK, MAX_LENGTH};

/// The most files or chunks that a generator ranks by popularity.
const MAX_OBJECTS: u64 = 1 << 26;
/// The most requests that a generator makes.
const MAX_REQUESTS: u64 = 1 << 32;

/// WebStone's classes: the percentage of the requests, and the files' least and greatest size.
///
/// The benchmark leaves the last class open. Here it ends a decade on, like the others.
pub const WEBSTONE_CLASSES: [(u32, u64, u64); 4] = [
    (35, 100, 1 << 10),
    (50, 1 << 10, 10 << 10),
    (14, 10 << 10, 100 << 10),
    (1, 100 << 10, 1000 << 10),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Zipf,
    Webstone,
    Scan,
    Storm,
}

/// Each kind's name, and the parameters that it takes, with their defaults.
const KINDS: [(Kind, &str, &str); 4] = [
    (
        Kind::Zipf,
        "zipf",
        "size=256M,io=16K,requests=100k,alpha=0.9,writes=0,clients=1,seed=0",
    ),
    (
        Kind::Webstone,
        "webstone",
        "size=1G,requests=100k,alpha=0.9,clients=1,seed=0",
    ),
    (Kind::Scan, "scan", "size=256M,io=128K,passes=10"),
    (Kind::Storm, "storm", "size=64M,io=128K"),
];

/// Gives a row its offset and its length.
type Picker = Box<dyn FnMut(u64, &mut Rng) -> (u64, u64)>;

/// The description of a made-up trace. The same one always gives the same requests.
#[derive(Clone, Copy, Debug)]
pub struct Generator {
    kind: Kind,
    size: u64,
    io: u64,
    requests: u64,
    passes: u64,
    alpha: f64,
    /// In percent.
    writes: f64,
    clients: u64,
    seed: u64,
}

impl FromStr for Generator {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, given) = text.split_once(':').unwrap_or((text, ""));
        let Some(&(kind, _, defaults)) = KINDS.iter().find(|kind| kind.1 == name) else {
            bail!("there is no generator {name:?}; give zipf, webstone, scan or storm");
        };
        let mut generator = Self {
            kind,
            size: 0,
            io: BLOCK,
            requests: 1,
            passes: 1,
            alpha: 0.0,
            writes: 0.0,
            clients: 1,
            seed: 0,
        };
        for setting in defaults.split(',').chain(given.split_terminator(',')) {
            let is_known = |key| {
                defaults
                    .split(',')
                    .any(|it| it.split('=').next() == Some(key))
            };
            let pair = setting.trim().split_once('=');
            let Some((key, value)) = pair.filter(|&(key, _)| is_known(key)) else {
                bail!("{name} does not take {setting:?}; its defaults are {name}:{defaults}");
            };
            let set = generator.set(key, value);
            set.map_err(|wanted| anyhow!("{key} is {value:?}; give {wanted}"))?;
        }
        generator.check()?;
        Ok(generator)
    }
}

impl Generator {
    /// Whether `text` starts with the name of a generator.
    pub fn is_meant_by(text: &str) -> bool {
        KINDS
            .iter()
            .any(|kind| text.split(':').next() == Some(kind.1))
    }

    /// Whether it is a boot storm: one node's reads, which all nodes are to make at once.
    pub fn is_storm(&self) -> bool {
        self.kind == Kind::Storm
    }

    /// The bytes that it is sure to read.
    pub(super) fn least_footprint(&self) -> u64 {
        match self.kind {
            Kind::Scan | Kind::Storm => self.size,
            Kind::Zipf | Kind::Webstone => 0,
        }
    }

    /// The number of requests that it makes.
    pub(super) fn count(&self) -> u64 {
        match self.kind {
            Kind::Scan | Kind::Storm => self.size.div_ceil(self.io).saturating_mul(self.passes),
            Kind::Zipf | Kind::Webstone => self.requests,
        }
    }

    /// Sets a parameter, or says what it should have been.
    fn set(&mut self, key: &str, value: &str) -> Result<(), &'static str> {
        let size = || {
            card_text::size(value)
                .filter(|&it| it > 0)
                .ok_or("a size such as 64K or 2G")
        };
        let count = || {
            card_text::count(value)
                .filter(|&it| it > 0)
                .ok_or("a count such as 8 or 500k")
        };
        let up_to = |most, wanted| {
            let number = value.trim_end_matches('%').parse().ok();
            number.filter(|it| (0.0..=most).contains(it)).ok_or(wanted)
        };
        match key {
            "size" => self.size = size()?,
            "io" => self.io = size()?,
            "requests" => self.requests = count()?,
            "passes" => self.passes = count()?,
            "clients" => self.clients = count()?,
            "alpha" => self.alpha = up_to(10.0, "a number from 0 to 10")?,
            "writes" => self.writes = up_to(100.0, "a percentage")?,
            _ => self.seed = value.parse().map_err(|_| "a whole number")?,
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        ensure!(
            self.io <= MAX_LENGTH,
            "io is too large; give at most {}G",
            MAX_LENGTH >> 30
        );
        let chunks = self.size.div_ceil(self.io);
        let objects = match self.kind {
            Kind::Zipf => chunks,
            Kind::Webstone => chunks / 32,
            Kind::Scan | Kind::Storm => 0,
        };
        ensure!(
            objects <= MAX_OBJECTS,
            "that is over {MAX_OBJECTS} things to rank; give a smaller size"
        );
        ensure!(
            self.count() <= MAX_REQUESTS,
            "that is over {MAX_REQUESTS} requests; ask for fewer"
        );
        Ok(())
    }

    pub(super) fn requests(&self) -> impl Iterator<Item = Request> {
        let this = *self;
        let mut rng = Rng::with_seed(self.seed);
        let chunks = self.size.div_ceil(self.io);
        let chunk = move |nth: u64| (nth * this.io, this.io.min(this.size - nth * this.io));
        let mut pick: Picker = match self.kind {
            Kind::Scan | Kind::Storm => Box::new(move |row, _| chunk(row % chunks)),
            Kind::Zipf => {
                let zipf = Zipf::new(chunks as usize, self.alpha, &mut rng);
                Box::new(move |_, rng| chunk(zipf.draw(rng) as u64))
            }
            Kind::Webstone => {
                let site = Site::new(self.size, self.alpha, &mut rng);
                Box::new(move |_, rng| site.draw(rng))
            }
        };
        (0..self.count()).map(move |row| {
            let (offset, length) = pick(row, &mut rng);
            Request {
                time_us: row,
                client: rng.u64(..this.clients),
                write: rng.f64() * 100.0 < this.writes,
                offset,
                length,
            }
        })
    }
}

/// Draws the thing of rank `r` with a chance in proportion to `r` to the power of `-alpha`.
struct Zipf {
    /// The running sum of the weights. The ranks are shuffled, so popular things lie apart.
    sums: Vec<f64>,
}

impl Zipf {
    fn new(things: usize, alpha: f64, rng: &mut Rng) -> Self {
        let mut sums: Vec<_> = (1..=things)
            .map(|rank| (rank as f64).powf(-alpha))
            .collect();
        rng.shuffle(&mut sums);
        for nth in 1..things {
            sums[nth] += sums[nth - 1];
        }
        Self { sums }
    }

    fn draw(&self, rng: &mut Rng) -> usize {
        let last = self.sums.len() - 1;
        let point = rng.f64() * self.sums[last];
        self.sums.partition_point(|&sum| sum <= point).min(last)
    }
}

/// A web site with equally many files of each of WebStone's classes.
struct Site {
    /// The offset and the length of each file, in sets of one for each class.
    sets: Vec<[(u64, u64); WEBSTONE_CLASSES.len()]>,
    popularity: Zipf,
}

impl Site {
    fn new(size: u64, alpha: f64, rng: &mut Rng) -> Self {
        let (mut sets, mut end) = (Vec::new(), 0);
        while end < size {
            sets.push(WEBSTONE_CLASSES.map(|(_, least, greatest)| {
                let (offset, length) = (end, rng.u64(least..greatest));
                end += length.next_multiple_of(BLOCK);
                (offset, length)
            }));
        }
        let popularity = Zipf::new(sets.len(), alpha, rng);
        Self { sets, popularity }
    }

    fn draw(&self, rng: &mut Rng) -> (u64, u64) {
        let (point, mut sum) = (rng.u32(..100), 0);
        let class = WEBSTONE_CLASSES.iter().position(|(percent, ..)| {
            sum += percent;
            point < sum
        });
        self.sets[self.popularity.draw(rng)][class.expect("the classes add up to 100%")]
    }
}
