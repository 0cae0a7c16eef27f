// SPDX-License-Identifier: GPL-2.0-only

//! Throws mutated files at each parser, and at the text reader beneath them.
//!
//! `CARD_MUTATIONS` sets the number of inputs for each test, and `CARD_MUTATION_SEED` the first
//! seed. Each input has a seed of its own, which a failure names.

use std::io::Write;
use std::panic::{catch_unwind, RefUnwindSafe};

use anyhow::Result;
use card_text::{quote, uncommented, words, Lines, LogEntry};
use fastrand::Rng;
use flate2::{write::GzEncoder, Compression};

use super::parse::{parse, Sink};
use super::{BadRows, Columns, Generator, Options, Request, Row, MAX_DISK_BYTES, MAX_LENGTH};

/// What parsers look for, and the numbers at which arithmetic overflows.
const TOKENS: &str = "0|1|-1|512|4294967296|4611686018427387904|18446744073709551615|\
    18446744073709551616|1e19|1e999|NaN|inf|0x|.|.0|,|;|:|=|/|\"|\t| |\n|\r|\0|#|# |+|[|]|(|R|W|Q|D|\
    FWS|op|time|lba|comm|blocks|23:59:60|^C|µ|\u{feff}";

const TABLES: &[&str] = &[
    "Title\ntime_us,client,op,offset,length\n0,1,R,4096,100\n5,2,\"W\",4.096E+03,8192.0\n",
    "Time (s);Host;Disk;Type;LBA;Size (KiB)\n0,25;a;sda;Read;8;4\n1,5;b;sdb;Write;0x10;8\n",
    "date|is_write|block|blocks\n2024-05-31T23:59:59.5Z|0|1|1\n2024-06-01 00:00:01|true|2|1\n",
    "128166372000000000,web,0,Read,8192,4096,10\n128166372000000090,web,1,Write,0,512,20\n",
    "0,16,4096,r,0.25\n1,0,512,W,0.5,note\n",
    "3,R,8192,4096,1577808000000001\n4,W,0,512,1577808000000009\n",
    "1538323200,16,8,0,7\n1538323201,0,1,1,7\n",
    "Timestamp,Response,IOType,LUN,Offset,Size\n1456135200.5,0.1,R,0,0,512\n1456135201.5,,,0,0,512\n",
    "90 7 nfsd 16 8 R 6 0 ab12\n95 7 nfsd 24 8 W 6 0 cd34\n",
    "TIMESTAMP COMM PID DISK T SECTOR BYTES LAT(ms)\n23:59:59.9 a b 7 vda RA 16 4096 0.1\n\
     Possibly lost 3 samples\n00:00:00.1 ? 0 W 8 512 0.1\n00:00:00.2 c 7 vda FF -1 0 0.1\n",
];

const BLKPARSE: &str = "8,0 0 1 0.1 7 C R 8 + 8 [0]\n8,0 0 2 0.2 7 D WS 16 + 8 [a]\n\
    8,16 0 3 0.3 7 Q RA 0 + 8 [a b]\n8,0 0 4 0.4 7 Q FWS [a]\nCPU0 (8,0):\n";

const FTRACE: &str = "a b-7 [001] ..... 1.5: block_rq_issue: 8,0 R 4096 () 16 + 8 [a b]\n\
    CPU:1 [LOST 3 EVENTS]\nc 8 [000] 1.6: block:block_bio_queue: 8,0 WS 0 + 8 [c]\n\
    d-9 [000] d..1. 1.7: 8,16 Q R 8 + 8 [d]\n";

const FIO: &[&str] = &[
    "fio version 2 iolog\na add\na read 0 5000\na wait 300 0\nb write 512 512\n",
    "fio version 3 iolog\n0 a open\n1 a read 0 512\n9 a trim 0 4096\n",
];

const CLF: &str = "a - - [01/Aug/1995:00:00:01 -0400] \"GET /a HTTP/1.0\" 200 100\n\
    v:80 b - c [01/Aug/1995:00:00:02.5 +0000] \"GET /b\"c HTTP/1.1\" 200 7 \"-\" \"d (e)\"\n";

fn mutate(samples: &[&str], rng: &mut Rng) -> Vec<u8> {
    let sample = |rng: &mut Rng| samples[rng.usize(..samples.len())].as_bytes();
    let mut bytes = sample(rng).to_vec();
    for _ in 0..rng.u32(1..=4) {
        let start = rng.usize(..=bytes.len());
        let rest = &bytes[start..];
        let end = match rng.u8(..8) {
            0..=2 => 0,
            3..=5 => rest
                .iter()
                .take_while(|it| it.is_ascii_alphanumeric())
                .count(),
            6 => rng.usize(..=rest.len().min(8)),
            _ => rng.usize(..=rest.len()),
        };
        let patch = match rng.u8(..8) {
            0 => Vec::new(),
            1 => vec![rng.u8(..)],
            2 => (rng.u64(..) >> rng.u32(..64)).to_string().into(),
            3 => {
                let other = sample(rng);
                let other = &other[rng.usize(..other.len())..];
                other[..rng.usize(..=other.len())].into()
            }
            _ => rng
                .choice(Vec::from_iter(TOKENS.split('|')))
                .unwrap()
                .into(),
        };
        bytes.splice(start..start + end, patch);
    }
    bytes
}

/// Checks `property` on mutations of `samples`. It returns whether the input was accepted.
fn for_mutations(samples: &[&str], property: impl Fn(&[u8], &mut Rng) -> bool + RefUnwindSafe) {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let first: u64 = setting("CARD_MUTATION_SEED", 0);
    let count = setting("CARD_MUTATIONS", 1000);
    let mut accepted = 0;
    for seed in first..first + count {
        let mut rng = Rng::with_seed(seed);
        let input = mutate(samples, &mut rng);
        match catch_unwind(|| property(&input, &mut rng.clone())) {
            Ok(is_accepted) => accepted += u64::from(is_accepted),
            Err(_) => panic!("seed {seed} made \"{}\"", input.escape_ascii()),
        }
    }
    println!("{count} inputs, of which {accepted} were accepted");
    assert!(
        count < 1000 || (count / 50..count).contains(&accepted),
        "the mutations must reach both the errors and the end of the file"
    );
}

impl Sink for Vec<(u32, Request)> {
    fn push(&mut self, row: &Row) -> Result<()> {
        Vec::push(self, (row.object, row.request));
        Ok(())
    }

    fn clear(&mut self) -> Result<()> {
        Vec::clear(self);
        Ok(())
    }
}

/// A file gives sound requests or a one-line error, and only its bad rows are ever skipped.
fn is_read_soundly(input: &[u8], mut options: Options) -> bool {
    let [stopping, skipping] = [BadRows::Stop, BadRows::Skip].map(|bad_rows| {
        options.bad_rows = bad_rows;
        let mut rows = Vec::new();
        let outcome = parse(input, &options, &mut rows).map_err(|error| format!("{error:#}"));
        match &outcome {
            Ok((_, warnings)) => assert!(!rows.is_empty() && !warnings.concat().contains('\n')),
            Err(error) => assert_eq!(error.lines().count(), 1),
        }
        for (_, Request { offset, length, .. }) in &rows {
            assert!((1..=MAX_LENGTH).contains(length) && offset + length <= MAX_DISK_BYTES);
        }
        outcome.map(|(summary, _)| (summary, rows))
    });
    match (&stopping, &skipping) {
        (Ok(_), _) => assert_eq!(stopping, skipping),
        (Err(_), Ok((summary, _))) => assert!(summary.bad_rows > 0),
        (Err(_), Err(_)) => {}
    }
    stopping.is_ok()
}

fn check_format(samples: &[&str]) {
    for sample in samples {
        assert!(
            is_read_soundly(sample.as_bytes(), Options::default()),
            "{sample}"
        );
    }
    for_mutations(samples, |input, _| {
        is_read_soundly(input, Options::default())
    });
}

#[test]
fn tables() {
    check_format(TABLES);
}

#[test]
fn blkparse() {
    check_format(&[BLKPARSE]);
}

#[test]
fn ftrace() {
    check_format(&[FTRACE]);
}

#[test]
fn fio() {
    check_format(FIO);
}

#[test]
fn web_logs() {
    check_format(&[CLF]);
}

#[test]
fn descriptions_of_columns() {
    let samples = [
        "device,offset:sectors,length,op,time:s",
        "time:ms,lba,length:4K,op:0/1,-",
        "op=Type,offset:8K=5,client=2",
        "time,comm,pid,disk,op,sector,bytes",
    ];
    for_mutations(&samples, |text, rng| {
        String::from_utf8_lossy(text)
            .parse()
            .is_ok_and(|columns: Columns| {
                let options = Options {
                    columns: Some(columns),
                    ..Options::default()
                };
                is_read_soundly(&mutate(TABLES, rng), options);
                true
            })
    });
}

#[test]
fn descriptions_of_generators() {
    let samples = [
        "zipf:size=1.5G,requests=2e3,writes=5%",
        "scan:io=4KiB,passes=10",
    ];
    for_mutations(&samples, |text, _| {
        let generator = String::from_utf8_lossy(text).parse::<Generator>();
        generator.is_ok_and(|it| {
            assert!((1..=1 << 32).contains(&it.count()));
            true
        })
    });
}

fn all_lines(file: &[u8]) -> Option<Vec<(u64, Vec<u8>)>> {
    let (mut lines, mut all) = (Lines::new(file).ok()?, Vec::new());
    while let Some((number, line)) = lines.next_line().ok()? {
        all.push((number, line.to_vec()));
    }
    Some(all)
}

#[test]
fn text() {
    let samples = [CLF, TABLES[0], "# a\r\n\u{feff}[b]\r\nc = é ; d\r\n\r\n"];
    for_mutations(&samples, |input, rng| {
        let Some(lines) = all_lines(input) else {
            return false;
        };
        assert!(lines.windows(2).all(|pair| pair[0].0 < pair[1].0));
        for (_, line) in &lines {
            assert!(!line.trim_ascii().is_empty() && !line.iter().any(|it| b"\0\r\n".contains(it)));
            assert!(!words::<1>(line)[0].is_empty() && !quote(line).contains(char::is_control));
            let text = String::from_utf8_lossy(line);
            assert!(text.trim().starts_with(uncommented(&text)));
            let file = LogEntry::of(line).and_then(|entry| entry.file());
            assert!(file.is_none_or(|path| path.len() < line.len()));
        }

        // Another encoding gives the same lines, and a damaged gzip file those or none.
        let text = std::str::from_utf8(input)
            .ok()
            .filter(|it| !it.contains('\0'));
        match (rng.u8(..32), text) {
            (0, _) => {
                let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
                encoder.write_all(input).unwrap();
                let mut packed = encoder.finish().unwrap();
                assert_eq!(all_lines(&packed).as_ref(), Some(&lines));
                let at = rng.usize(2..packed.len());
                packed[at] = rng.u8(..);
                assert!(all_lines(&packed).is_none_or(|it| it == lines));
            }
            (1..16, Some(text)) => {
                let units = [0xfeff].into_iter().chain(text.encode_utf16());
                let file = Vec::from_iter(units.flat_map(u16::to_be_bytes));
                assert_eq!(all_lines(&file), Some(lines));
            }
            _ => {}
        }
        true
    });
}
