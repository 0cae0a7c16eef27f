// SPDX-License-Identifier: GPL-2.0-only

//! Reading traces: each format, the ways in which files get saved, and bad rows.

use std::io::Write;

use card_sim::replay::trace::{BadRows, Format, Request};
use card_sim::replay::Trace;
use flate2::write::GzEncoder;

use crate::requests;

const CSV: &str = "time_us,client,op,offset,length\n0,1,R,4096,100\n5,2,W,0,8192\n";

const BLKPARSE: &str = "\
Input file sda.blktrace.0 added
  8,0    3        1     0.000000000   697  A   R 16 + 8 <- (8,1) 8
  8,0    3        2     0.000001000   697  Q  RA 16 + 8 [cat]
  8,0    3        3     0.000002000   697  G  RA 16 + 8 [cat]
  8,0    3        0     0.000003000     0  m   N cfq697 insert_request
  8,0    3        4     0.000004000     0  C  RA 16 + 8 [0]
  8,0    0        5     0.500000000    12  Q FWS [kworker/0:1H]
  8,0    0        6     0.600000000    12  Q  DS 0 + 2048 [fstrim]
  8,0    0        7     0.700000000    12  Q   R 36 (12 00 00 00 24 00 ..) [smartd]
  8,16   0        8     1.250000000    12  Q WFS 1 + 1 [Web Content]
CPU0 (8,0):
 Reads Queued:           1,        4KiB\t Writes Queued:           1,        0KiB

Throughput (R/W): 3KiB/s / 0KiB/s
";

const CLF: &str = r#"a.example - - [01/Jan/1970:00:00:01 +0000] "GET /a HTTP/1.0" 200 100
b.example - bob [01/Jan/1970:01:00:02 +0100] "GET /b"c HTTP/1.1" 200 7 "-" "Mozilla/5.0 (X11)"
b.example - - [01/Jan/1970:00:00:03 +0000] "GET /a HTTP/1.0" 304 0
c.example - - [01/Jan/1970:00:00:03 +0000] "POST /a HTTP/1.0" 200 90000
c.example - - [01/Jan/1970:00:00:03 +0000] "-" 408 -
site:80 a.example - - [01/Jan/1970:00:00:04 +0000] "GET /a HTTP/1.0" 200 5000
"#;

fn parse(bytes: impl AsRef<[u8]>) -> Trace {
    Trace::read(bytes.as_ref(), None, BadRows::Stop).unwrap()
}

fn rows(trace: &Trace) -> Vec<(u64, u64, char, u64, u64)> {
    let op = |it: &Request| if it.write { 'W' } else { 'R' };
    let row = |it: Request| (it.time_us, it.client, op(&it), it.offset, it.length);
    requests(trace).into_iter().map(row).collect()
}

fn error(bytes: impl AsRef<[u8]>) -> String {
    let trace = Trace::read(bytes.as_ref(), None, BadRows::Stop);
    format!("{:#}", trace.err().expect("the trace is refused"))
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// `text` as editors and archivers leave it.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let (first, second) = text.split_at(text.len() / 2);
    vec![
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "\n \n\n").into(),
        text.trim_end().into(),
        format!("# a comment\n{text}").into(),
        gzip(&marked),
        [gzip(first), gzip(second)].concat(),
    ]
}

#[test]
fn csv_reads_the_same_however_it_is_written() {
    let spellings = [
        CSV.into(),
        CSV.replace(',', ";"),
        CSV.replace(',', "\t"),
        CSV.replace(',', " , "),
        CSV.replace("4096", "4.096E+03").replace("100", "1e+02"),
        CSV.to_uppercase(),
        CSV.to_lowercase(),
        CSV.replace('\n', ",,\n,,,,,,\n"),
        CSV.replace("4096", "4096.0").replace("100", "\"100,00\""),
        CSV.replace("\n5", "\ntime_us,client,op,offset,length\n5"),
        format!("sep=;\nReads, and writes\n{}", CSV.replace(',', ";")),
        "Length,note,\"OP\",Offset,Time (us),client\n100,\"a,b\",Read,4096,0,1\n8192,,write,0,5,2"
            .into(),
    ];
    for text in spellings {
        assert_eq!(
            rows(&parse(&text)),
            [(0, 1, 'R', 4096, 100), (5, 2, 'W', 0, 8192)],
            "{text}"
        );
    }
}

#[test]
fn csv_may_leave_out_the_time_and_the_client() {
    let trace = parse("op,offset,length\nR,7,1\nR,8,0\nW,9,1\n");
    assert_eq!(rows(&trace), [(0, 0, 'R', 7, 1), (2, 0, 'W', 9, 1)]);
    assert_eq!(trace.summary().ignored_rows, 1);
}

#[test]
fn blkparse_gives_its_queued_reads_and_writes_with_each_device_apart() {
    let trace = parse(BLKPARSE);
    assert_eq!(
        rows(&trace),
        [
            (1, 0, 'R', 8192, 4096),
            (1_250_000, 0, 'W', 12288 + 512, 512)
        ]
    );
    assert_eq!(trace.summary().ignored_rows, 3);
}

#[test]
fn both_versions_of_the_iolog_give_the_same() {
    let second = "fio version 2 iolog\na add\na open\na read 0 5000\na wait 300 0\n\
                  a sync 0 0\nb write 512 512\na close\n";
    let third = "fio version 3 iolog\n0 a add\n0 a open\n0 a read 0 5000\n\
                 9 a trim 0 4096\n300 b write 512 512\n301 a close\n";
    for text in [second, third] {
        assert_eq!(
            rows(&parse(text)),
            [(0, 0, 'R', 0, 5000), (300, 0, 'W', 8192 + 512, 512)]
        );
    }
}

#[test]
fn a_profile_reads_each_run_in_order() {
    let joined =
        "card-profile 1\n# BLOCK COUNT, in blocks of 4 KiB\n2 3 # a note\ncard-profile 1\n0 1\n";
    assert_eq!(
        rows(&parse(joined)),
        [(0, 0, 'R', 8192, 12288), (0, 0, 'R', 0, 4096)]
    );
}

#[test]
fn a_web_log_reads_each_file_whole_at_its_largest_size() {
    let expected = [
        (1_000_000, 0, 'R', 0, 5000),
        (2_000_000, 1, 'R', 8192, 7),
        (4_000_000, 0, 'R', 0, 5000),
    ];
    assert_eq!(rows(&parse(CLF)), expected);
}

#[test]
fn every_format_reads_the_same_however_it_is_saved() {
    for text in [CSV, BLKPARSE, CLF, "fio version 2 iolog\na read 0 1\n"] {
        for (nth, bytes) in savings(text).into_iter().enumerate() {
            assert_eq!(
                rows(&parse(bytes)),
                rows(&parse(text)),
                "saving {nth} of {text}"
            );
        }
    }
}

#[test]
fn a_saved_trace_reads_back() {
    let (trace, mut saved) = (parse(CLF), Vec::new());
    trace.write_csv(&mut saved).unwrap();
    assert_eq!(rows(&parse(saved)), rows(&trace));
}

#[test]
fn a_bad_row_is_named_by_its_line_or_skipped_on_request() {
    let log = |date, size| format!("h - - [{date}] \"GET / HTTP/1.0\" 200 {size}");
    let cases = [
        (CSV, "0,0,X,0,1", "the op is \"X\""),
        (CSV, "0,0,R,-1,1", "the offset is \"-1\""),
        (CSV, "0,0,R,5.67E+07,1", "the offset is \"5.67E+07\""),
        (CSV, "#REF!,0,R,0,1", "the time_us is \"#REF!\""),
        (CSV, "0,0,R,0,4.000", "the length is \"4.000\""),
        (CSV, "0,0,R,0", "the length is missing"),
        (CSV, "0,0", "it has 2 of the header's 5 fields"),
        (CSV, "0,0,R,0,4,096", "it has 6 fields"),
        (CSV, "0,0,R,\"0,1", "a quotation mark is not closed"),
        (
            CSV,
            "0,0,R,18446744073709551615,1",
            "offset 18446744073709551615 is past",
        ),
        (
            CSV,
            "0,0,R,0,99999999999999",
            "a request of 99999999999999 bytes",
        ),
        (
            BLKPARSE,
            "8,0 0 9 2.0 1 Q R 12x + 8 [a]",
            "the sector is \"12x\"",
        ),
        (BLKPARSE, "8,0 0 9 2.0 1 Q R 12", "expected SECTOR + COUNT"),
        (BLKPARSE, "8,0 0 9", "\"8,0 0 9\" is not an event"),
        (
            "fio version 2 iolog\na read 0 1\n",
            "a raed 0 1",
            "the action is \"raed\"",
        ),
        (CLF, "noise", "expected HOST"),
        (CLF, &log("yesterday", "1"), "the date is \"yesterday\""),
        (
            CLF,
            &log("01/Aug/1995:00:00:01 -0400", "1k"),
            "the size is \"1k\"",
        ),
    ];
    for (good, bad, complaint) in cases {
        let text = format!("{good}\n{bad}\n{good}").replace('\n', "\r\n");
        let (error, line) = (error(&text), good.lines().count() + 2);
        assert!(
            error.starts_with(&format!("line {line}: {complaint}")),
            "{error}"
        );

        let skipped = Trace::read(text.as_bytes(), None, BadRows::Skip).unwrap();
        assert_eq!(rows(&skipped), rows(&parse(good.repeat(2))), "{bad}");
        assert_eq!(skipped.summary().bad_rows, 1);
    }
}

#[test]
fn a_file_that_is_no_trace_is_refused_with_the_reason() {
    let packed = gzip(CSV);
    let (long, noisy) = (
        format!("{CSV}{}", "9".repeat(70_000)),
        format!("noise\n{CLF}"),
    );
    let cases: [(&[u8], _); 14] = [
        (b"\n\n", "it is empty"),
        (b"op,offset,length\n", "no read or write"),
        (b"0,0,R,0,4096\n", "line 1: expected the CSV header"),
        (b"time_us,client,op,offset,sise\n", "no column length"),
        (b"PERFILE2h\0", "perf script"),
        (
            b"op,offset,length,Offset,time_us,client\n",
            "two columns are called offset",
        ),
        (b"fio version 9 iolog\n", "give 2 or 3"),
        (b"card-profile 2\n0 1\n", "version 2, not 1"),
        (b"card-profile 1\n7 0\n", "at least 1"),
        (b"\x28\xb5\x2f\xfd....", "zstdcat"),
        (b"o\0p\0", "NUL"),
        (&packed[..packed.len() - 4], "cut short"),
        (long.as_bytes(), "line 4: it is longer than"),
        (noisy.as_bytes(), "line 1: \"noise\""),
    ];
    for (bytes, reason) in cases {
        assert!(error(bytes).contains(reason), "{}", error(bytes));
    }
    assert!(Trace::read(CSV.as_bytes(), Some(Format::Clf), BadRows::Stop).is_err());
}
