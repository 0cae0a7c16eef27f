// SPDX-License-Identifier: GPL-2.0-only

//! Mutated traces, and mutated descriptions of them. The samples are short, to be quick.

use anyhow::Result;
use card_mutate::Rng;

use super::parse::{parse, Sink};
use super::{BadRows, Columns, Format, Generator, Options, Request, Row};
use super::{MAX_DISK_BYTES, MAX_LENGTH};

const HEADED: &[&str] = &[
    "Title\ntime_us,client,op,offset,length\n5,2,W,4.096E+03,8.0",
    "t (s);Disk;op;LBA;KiB\n0,25;a;Read;0x10;4",
    "date|is_write|block|len\n2024-05-31T23:59:59.5Z|true|1|1",
    "op,off,len\nR,0,512\nW,8,9",
    "TIME COMM T SECTOR BYTES\n23:59:59.9 a b RA 16 4\n0:00:00 c FF -1 0",
];

const PUBLISHED: &[&str] = &[
    "128166372000000000,a,0,Read,0,512,1",
    "0,16,512,r,0.25\n1,0,8,W,0.5,a",
    "3,R,0,512,1577808000000001",
    "1538323200,16,8,0,7",
    "1456135200.5,0.1,R,0,0,512\n1.5,,,0,0,512",
    "90 7 a 16 8 R 6 0 b",
    "0.1 a b 7 vda W 8 512 0.1\nPossibly lost 3 samples",
];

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
///
/// The checks that take longer than the parser are made on one input in 16.
fn is_read_soundly(input: &[u8], mut options: Options, rng: &mut Rng) -> bool {
    let mut read = |bad_rows| {
        options.bad_rows = bad_rows;
        let mut rows = Vec::new();
        let (summary, warnings) = parse(input, &options, &mut rows)?;
        assert!(!rows.is_empty() && !warnings.iter().any(|it| it.contains('\n')));
        for (_, Request { offset, length, .. }) in &rows {
            assert!((1..=MAX_LENGTH).contains(length) && offset + length <= MAX_DISK_BYTES);
        }
        anyhow::Ok((summary, rows))
    };
    let stopping = read(BadRows::Stop);
    if rng.u8(..16) == 0 {
        match (&stopping, read(BadRows::Skip)) {
            (Ok(stopping), skipping) => assert_eq!(*stopping, skipping.unwrap()),
            (Err(error), skipping) => {
                assert_eq!(format!("{error:#}").lines().count(), 1);
                assert!(skipping.map_or(true, |(summary, _)| summary.bad_rows > 0));
            }
        }
    }
    stopping.is_ok()
}

/// For one input in 16, the format is left to be detected.
fn check_format(format: Format, samples: &[&str]) {
    card_mutate::files(samples, |input, rng| {
        let format = (rng.u8(..16) > 0).then_some(format);
        is_read_soundly(
            input,
            Options {
                format,
                ..Options::default()
            },
            rng,
        )
    });
}

#[test]
fn mutated_trace_tables() {
    check_format(Format::Csv, &[HEADED, PUBLISHED].concat());
}

#[test]
fn mutated_trace_blkparse() {
    let samples = [
        "8,0 0 1 0.1 7 D R 8 + 8 [a]\n8,0 0 2 0.2 7 Q WS 0 + 8",
        "8,0 0 1 0.1 7 C R 8 + 8\n8,0 0 2 0.2 7 Q FWS [a]\nCPU0:",
    ];
    check_format(Format::Blkparse, &samples);
}

#[test]
fn mutated_trace_ftrace() {
    let samples = [
        "a b-7 [001] 1.5: block_rq_issue: 8,0 R 9 () 16 + 8 [a]",
        "c 8 1.6: block:block_bio_queue: 8,0 WS 0 + 8 [c]\nCPU:1 [LOST 3 EVENTS]",
        "d 1.7: 8,16 D R 8 + 8 [d]\nd 1.8: 8,0 Q W 0 + 1",
    ];
    check_format(Format::Ftrace, &samples);
}

#[test]
fn mutated_trace_fio() {
    let samples = [
        "fio version 2 iolog\na add\na wait 300 0\nb write 512 512",
        "fio version 3 iolog\n1 a read 0 512\n9 a trim 0 4096",
    ];
    check_format(Format::Fio, &samples);
}

#[test]
fn mutated_trace_profiles() {
    let samples = ["card-profile 1\n# BLOCK COUNT\n2048 16\n96 1 # a\ncard-profile 1\n0 3"];
    check_format(Format::Profile, &samples);
}

#[test]
fn mutated_trace_web_logs() {
    let samples = [
        "a - - [01/Aug/1995:00:00:01 -0400] \"GET /a b\" 200 100",
        "v:80 b - c [01/Aug/1995:00:00:02.5 +0000] \"GET /b\"c\" 200 7 \"-\"",
    ];
    check_format(Format::Clf, &samples);
}

#[test]
fn mutated_columns() {
    let samples = [
        "op,offset:sectors,len",
        "t:ms,lba:4K,-",
        "op:0/1=3,off:8K=LBA",
        "t,comm,op,lba",
    ];
    card_mutate::files(&samples, |text, rng| {
        String::from_utf8_lossy(text)
            .parse()
            .is_ok_and(|columns: Columns| {
                let table = rng
                    .choice([HEADED, PUBLISHED])
                    .and_then(|it| rng.choice(it))
                    .unwrap();
                let columns = Some(columns);
                is_read_soundly(
                    table.as_bytes(),
                    Options {
                        columns,
                        format: Some(Format::Csv),
                        ..Options::default()
                    },
                    rng,
                );
                true
            })
    });
}

#[test]
fn mutated_generators() {
    let samples = [
        "zipf:size=1.5G,writes=5%",
        "webstone:requests=2e3",
        "scan:io=4KiB,passes=9",
        "storm:size=1M",
    ];
    card_mutate::texts(&samples, |text| {
        text.parse().is_ok_and(|it: Generator| {
            assert!((1..=1 << 32).contains(&it.count()));
            true
        })
    });
}
