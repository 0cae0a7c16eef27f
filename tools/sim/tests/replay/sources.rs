// SPDX-License-Identifier: GPL-2.0-only

//! One workload, as the public traces, Linux's tracing tools and people's own tables write it.

use std::fs;

use tempfile::TempDir;

use crate::command::replay;

/// Each request's millisecond, whether it is a write, its first block and its blocks.
const WORKLOAD: [(u64, bool, u64, u64); 8] = [
    (0, false, 40, 2),
    (2, false, 7, 1),
    (3, true, 41, 1),
    (250, false, 1000, 16),
    (251, false, 0, 4),
    (1500, true, 7, 3),
    (1501, false, 40, 2),
    (9000, false, 3, 1),
];

/// The workload under `header`, with a `row` for each request. `<R|W>` depends on the op.
fn written(header: &str, row: &str) -> String {
    let rows = WORKLOAD.map(|(ms, write, block, blocks)| {
        let mut row = row.to_owned();
        while let Some((before, rest)) = row.split_once('<') {
            let (words, after) = rest.split_once('>').unwrap();
            let word = words.split('|').nth(write.into()).unwrap();
            row = format!("{before}{word}{after}");
        }
        for (name, value) in [
            ("{s}", format!("{}.{:03}000", ms / 1000, ms % 1000)),
            ("{whole s}", (ms / 1000).to_string()),
            ("{ms}", ms.to_string()),
            ("{us}", format!("{:07}", ms * 1000)),
            ("{offset}", (block * 4096).to_string()),
            ("{length}", (blocks * 4096).to_string()),
            ("{sector}", (block * 8).to_string()),
            ("{sectors}", (blocks * 8).to_string()),
            ("{kib}", (block * 4).to_string()),
            ("{kibs}", (blocks * 4).to_string()),
            ("{block}", block.to_string()),
            ("{blocks}", blocks.to_string()),
        ] {
            row = row.replace(name, &value);
        }
        row + "\n"
    });
    format!("{header}\n{}", rows.concat())
}

/// The requests that the command finds in `text`, as CSV, and what it says on standard error.
fn read(text: &str, options: &str) -> (Option<String>, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("trace.csv"), text).unwrap();
    let arguments = format!("trace.csv --policy none --cache 1M --save-trace saved {options}");
    let output = replay(&folder, arguments.trim_end());
    let saved = fs::read_to_string(folder.path().join("saved")).ok();
    assert_eq!(saved.is_some(), output.status.success(), "{output:?}");
    (saved, String::from_utf8(output.stderr).unwrap())
}

/// The workload as the command saves it, with these times.
fn saved(time: impl Fn(usize, u64) -> u64) -> Option<String> {
    let mut text = String::from("time_us,client,op,offset,length\n");
    for (nth, (ms, write, block, blocks)) in WORKLOAD.into_iter().enumerate() {
        let (time, op) = (time(nth, ms), if write { 'W' } else { 'R' });
        text += &format!("{time},0,{op},{},{}\n", block * 4096, blocks * 4096);
    }
    Some(text)
}

fn workload() -> Option<String> {
    saved(|_, ms| ms * 1000)
}

#[track_caller]
fn assert_reads(header: &str, row: &str, options: &str) {
    let text = written(header, row);
    assert_eq!(read(&text, options), (workload(), String::new()), "{text}");
}

#[track_caller]
fn assert_warns(text: &str, options: &str, warning: &str) {
    let (saved, said) = read(text, options);
    assert!(
        saved.is_some() && said.starts_with("card-sim: warning: trace.csv: "),
        "{said}"
    );
    assert!(
        said.contains(warning) && said.lines().count() == 1,
        "{said}"
    );
}

#[track_caller]
fn assert_refuses(text: &str, options: &str, reason: &str) {
    let (saved, said) = read(text, options);
    assert!(saved.is_none() && said.contains(reason), "{said}");
}

#[test]
fn sizes_in_another_unit_get_a_warning_whose_option_mends_them() {
    for (sizes, option) in [
        ("{sector},{sectors}", "--unit sectors"),
        ("{kib},{kibs}", "--unit KiB"),
        ("{block},{blocks}", "--unit blocks"),
        ("{sector},{length}", "--offset-unit sectors"),
        ("{block},{length}", "--offset-unit blocks"),
        ("{offset},{sectors}", "--length-unit sectors"),
    ] {
        let (header, row) = ("time_us,op,offset,length", format!("{{us}},<R|W>,{sizes}"));
        assert_warns(&written(header, &row), "", &format!("give {option},"));
        assert_reads(header, &row, option);
        assert_eq!(read(&written(header, &row), "--unit bytes").1, "");
    }
}

#[test]
fn the_public_block_traces_are_read_as_they_are_published() {
    for (format, header, row) in [
        (
            "msr",
            "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
            "1281663720{us}0,usr,2,<Read|Write>,{offset},{length},1331",
        ),
        (
            "spc",
            "ASU,LBA,Size,Opcode,Timestamp",
            "3,{sector},{length},<r|w>,{s}",
        ),
        (
            "alibaba",
            "device_id,opcode,offset,length,timestamp",
            "419,<R|W>,{offset},{length},157780800{us}",
        ),
        (
            "systor",
            "Timestamp,Response,IOType,LUN,Offset,Size",
            "145613520{s}000,0.000806,<R|W>,4,{offset},{length}",
        ),
        (
            "fiu",
            "",
            "89{us}000 4892 a name {sector} {sectors} <R|W> 6 0 531e779",
        ),
    ] {
        for header in [header, ""] {
            let text = written(header, row);
            let start = if format == "fiu" { 890_000_000 } else { 0 };
            let expected = (saved(|_, ms| start + ms * 1000), String::new());
            assert_eq!(read(&text, ""), expected, "{text}");
            assert_eq!(read(&text, &format!("--format {format}")), expected);
        }
    }
    for header in ["Timestamp,Offset,Size,IOType,VolumeID", ""] {
        let text = written(header, "153832320{whole s},{sector},{sectors},<0|1>,1576");
        let expected = saved(|_, ms| ms / 1000 * 1_000_000);
        assert_eq!(read(&text, ""), (expected, String::new()));
    }
    let unanswered = "145613520{s},0.1,<R|W>,4,{offset},{length}\n145613520{s},,,4,0,512";
    assert_reads("Timestamp,Response,IOType,LUN,Offset,Size", unanswered, "");
    assert_reads("", "0,{sector},{length},<R|W>,{s},a further field", "");
}

#[test]
fn each_volume_of_a_table_gets_its_own_part_of_the_disk() {
    let msr = "128166372000000000,a,0,Read,0,4096,1\n128166372000000010,b,0,Read,0,512,1\n\
               128166372000000020,a,1,Read,0,512,1\n128166372000000030,a,0,Read,0,512,1\n";
    let expected = "time_us,client,op,offset,length\n\
                    0,0,R,0,4096\n1,1,R,4096,512\n2,0,R,8192,512\n3,0,R,0,512\n";
    assert_eq!(read(msr, ""), (Some(expected.into()), String::new()));

    // The replay's own five columns have always described one disk.
    let own = written(
        "time_us,client,op,offset,length,disk",
        "{us},0,<R|W>,{offset},{length},{ms}",
    );
    assert_eq!(read(&own, "").0, workload());
    assert_warns(&own, "", "does not use \"disk\"");
    assert_eq!(
        read(&own, "--columns skip=disk"),
        (workload(), String::new())
    );
    assert_ne!(read(&own, "--columns device=disk").0, workload());
}

#[test]
fn the_usual_headings_and_their_units_are_understood() {
    for (header, row) in [
        ("Time (ms),RW,LBA,Sectors", "{ms},<R|W>,{sector},{sectors}"),
        (
            "ts_ns;host;type;offset_kb;size_kb",
            "{us}000;web1;<read|write>;{kib};{kibs}",
        ),
        (
            "seconds,is_write,start_sector,bytes,latency",
            "{s},<0|1>,{sector},{length},0.2",
        ),
        (
            "time (µs)  op  offset (4K)  io_size",
            "{us}  <RA|WS>  {block}  {length}",
        ),
        (
            "date,dir,address,len",
            "2024-02-29 10:00:0{s},<r|w>,{offset},{length}",
        ),
        (
            "timestamp\top\toffset\tsize",
            "2024-02-29T10:00:0{s}Z\t<R|W>\t{offset}\t{length}",
        ),
        (
            "version,time_s,op,size,lbn",
            "1,{s},<28|2a>,{length},{sector}",
        ),
    ] {
        assert_reads(header, row, "");
    }
    let commas = written("time_s;op;offset;length", "{s};<R|W>;{offset};{length}");
    assert_eq!(read(&commas.replace('.', ","), "").0, workload());
}

#[test]
fn columns_describes_any_other_table() {
    for (header, row, columns) in [
        (
            "",
            "{ms} 0 {sector} {sectors} <1|0>",
            "time:ms,device,offset:sectors,length:sectors,op:1/0",
        ),
        (
            "",
            "x,<get|put>,{kibs},{block},{s},y",
            "-,op:get/put,length:KiB,offset:4K,time:s",
        ),
        (
            "a;b;c;d",
            "{us};<R|W>;{offset};{length}",
            "time_us,op,offset,length",
        ),
        (
            "",
            "<R|W>,9,{length},{offset},{ms}",
            "offset=4,length=3,op=1,time:ms=5",
        ),
        (
            "When,What,Where,Amount",
            "{ms},<R|W>,{offset},{length}",
            "time:ms=when,op=What,offset=Where,length=Amount",
        ),
        (
            "time_ms,op,lba,Amount",
            "{ms},<0|1>,{sector},{length}",
            "length=Amount,op:0/1=2",
        ),
    ] {
        assert_reads(header, row, &format!("--columns {columns}"));
    }
    let (blocks, said) = read("5\n3\n", "--columns offset:blocks");
    let expected = "time_us,client,op,offset,length\n0,0,R,20480,4096\n1,0,R,12288,4096\n";
    assert_eq!((blocks.as_deref(), &*said), (Some(expected), ""));
}

#[test]
fn a_guess_is_never_silent() {
    let sizes = "{offset},{length}";
    for (header, row, warning, option) in [
        (
            "time,op,offset,length",
            format!("{{s}},<R|W>,{sizes}"),
            "read as seconds",
            "--time-unit s",
        ),
        (
            "time,op,offset,length",
            format!("{{ms}},<R|W>,{sizes}"),
            "--time-unit",
            "--time-unit ms",
        ),
        (
            "time,op,offset,length",
            format!("171000000{{us}}000,<R|W>,{sizes}"),
            "as nanoseconds",
            "--time-unit ns",
        ),
        (
            "time_ms,op,block,bytes",
            "{ms},<R|W>,{sector},{length}".into(),
            "--offset-unit 4K",
            "--offset-unit 512",
        ),
        (
            "When,op,offset,length",
            format!("{{ms}},<R|W>,{sizes}"),
            "does not use \"When\"",
            "--columns time:ms=When",
        ),
        (
            "",
            format!("7,<R|W>,{sizes},{{us}}"),
            "--format alibaba",
            "--format alibaba",
        ),
        (
            "",
            "{s},{sector},{sectors},<0|1>,7".into(),
            "--format tencent",
            "--format tencent",
        ),
        (
            "",
            "{ms},{sector},{length},<R|W>,0.3".into(),
            "or else --columns",
            "--columns time:ms,lba,size,op",
        ),
    ] {
        assert_warns(&written(header, &row), "", warning);
        assert_reads(header, &row, option);
    }
    let bytes = written("", "0,{offset},{length},<R|W>,{s}").repeat(2);
    assert_warns(&bytes, "", "look like bytes; give --offset-unit bytes");
}

#[test]
fn what_cannot_be_told_is_refused_with_the_option_that_settles_it() {
    let spc = "0,8,512,r,0.5\n";
    for (text, options, reason) in [
        ("op,offset,size\n0,0,512\n", "", "--columns op:0/1=1"),
        (
            "op,lba,address,size\nR,0,0,512\n",
            "",
            "--columns offset=2 or offset=3",
        ),
        ("offset,size\n0,512\n", "", "no column op"),
        (
            "0.5 0 8 8 1\n",
            "",
            "describe any other table with --columns",
        ),
        (
            &format!("a,b,c,d,e\n{spc}"),
            "",
            "line 1: \"a,b,c,d,e\" is not like",
        ),
        (
            &format!("0,8,51\n{spc}"),
            "",
            "line 1: \"0,8,51\" is not like",
        ),
        (
            &format!("{spc}0,8,512,r"),
            "",
            "line 2: it has 4 of the table's 5 fields",
        ),
        (&format!("0,8,512,r,NaN\n{spc}"), "", "(the time is \"NaN\""),
        (
            &format!("{spc}n/a,8,512,r,0.6"),
            "",
            "line 2: the device is \"n/a\"",
        ),
        (
            "8, 0 0 1 0.1 7 D R 0 + 8 [a]\n8,0 0 2 0.2 7 D R 0 + 8 [a]",
            "",
            "line 1: ",
        ),
        (spc, "--format msr", "expected a row in the format msr"),
        (spc, "--columns ofset,length", "no column can be \"ofset\""),
        (spc, "--columns offset:ms", "the offset can't be in \"ms\""),
        (spc, "--columns op,length", "no column is the offset"),
        (spc, "--columns -,offset", "no column is the length"),
        (spc, "--columns offset=9,length=3", "check their order"),
        (
            "op,offset,length\n",
            "--columns length=Amount",
            "no column \"Amount\"",
        ),
        (
            "fio version 2 iolog\n",
            "--unit sectors",
            "fixed columns and units",
        ),
        (spc, "--action issue", "drop --action"),
        (
            "Attaching 4 probes...\nTIME(ms) DISK COMM PID LAT(ms)\n611 sda bash 4179 10\n",
            "",
            "line 2: it has no sectors or sizes, which bpftrace's",
        ),
    ] {
        assert_refuses(text, options, reason);
    }
    let mut archive = vec![0; 1024];
    archive[..5].copy_from_slice(b"a.csv");
    archive[257..262].copy_from_slice(b"ustar");
    assert_refuses(
        std::str::from_utf8(&archive).unwrap(),
        "",
        "a tar archive; unpack it",
    );
}

#[test]
fn each_kind_of_biosnoop_is_read() {
    let bcc = "TIME(s)     COMM           PID     DISK      T SECTOR     BYTES  LAT(ms)";
    for (header, row) in [
        (bcc, "{s}  dd  71  sda  <R|W> {sector}  {length}  0.25"),
        (
            bcc,
            "{s}  <Web Content 2|>  71  sda  <R|W> {sector}  {length}  0.25",
        ),
        (bcc, "{s}  <?|>  0    <R|W> {sector}  {length}  0.25"),
        (
            "",
            "{s}  <a b|c>  71  sda  <R|W> {sector}  {length}  0.01  0.25",
        ),
        (
            "TIME(s) COMM PID DISK T SECTOR BYTES P QUE(ms) LAT(ms)",
            "{s} dd 71 sda <R|W> {sector} {length} R 0.01 0.25",
        ),
        (
            "TIMESTAMP COMM PID DISK T SECTOR BYTES LAT(ms)",
            "13:05:0{s} dd 71 sda <RA|FWFS> {sector} {length} 0.250\n\
             13:05:0{s} jbd2/sda1-8 9 sda FF -1 0 0.1\n13:05:0{s} fstrim 9 sda DS 0 4096 0.1",
        ),
        (
            "Attaching 3 probes...\nTIME(ms) DISK COMM PID RWBS SECTOR BYTES",
            "{ms} sda <a b|c> 71 <R|WS> {sector} {length}\n@start[8]: 12",
        ),
        (
            "Tracing block I/O. Ctrl-C to end.\nSTARTs ENDs COMM PID TYPE DEV BLOCK BYTES LATms",
            "{s} {s} tar 71 <RM|W> 202,1 {sector} {length} 7.53\n^C\nEnding tracing...",
        ),
    ] {
        assert_reads(header, row, "");
    }
    let lossy = format!("{bcc}\n0.5 dd 7 sda R 8 512 0.1\nPossibly lost 12 samples\n");
    assert_warns(&lossy, "", "requests are missing");
    assert_refuses(
        &format!("{lossy}0.6 dd 7 sda R 8 40"),
        "",
        "line 4: it has 7 of",
    );

    let midnight = "TIMESTAMP COMM PID DISK T SECTOR BYTES\n\
                    23:59:59.5 a 1 b R 0 512\n00:00:00.5 a 1 b R 0 512\n";
    assert!(read(midnight, "").0.unwrap().contains("\n1000000,0,R"));
}

#[test]
fn blkparse_is_read_whichever_actions_it_has() {
    let events = |actions: &str| {
        let event =
            |action| format!("8,0 1 5 {{s}} 71 {action} <R|WS> {{sector}} + {{sectors}} [dd]");
        Vec::from_iter(actions.chars().map(event)).join("\n")
    };
    for actions in ["D", "C", "I", "DC", "CD", "IDC", "AQGIDC", "CDQ"] {
        assert_reads("", &events(actions), "");
    }
    // The trace may start while another disk's request is under way.
    assert_reads(
        "8,16 1 1 0.0 0 C R 8 + 8 [0]",
        &events("QD"),
        "--action queue",
    );
    assert_warns(&written("", &events("G")), "", "--action get");
    assert_refuses(&written("", &events("A")), "", "no Q, D, I, C or G event");

    let header = "8,0 1 1 0.0 71 Q R 8 + 8 [dd]";
    assert_warns(&written(header, &events("D")), "", "give --action issue");
    assert_reads(header, &events("D"), "--action D");
}

#[test]
fn the_block_tracepoints_are_read() {
    let range = "{sector} + {sectors}";
    let issue = format!("block_rq_issue: 8,0 <RA|WS> {{length}} () {range} none,0,0 [a b]");
    for (header, row) in [
        (
            "# tracer: nop",
            format!("a b-71 [001] ..... {{s}}: {issue}"),
        ),
        (
            "cpus=2",
            format!("a-71 [001] {{s}}: sched_waking: pid=3\na-71 [001] {{s}}: {issue}"),
        ),
        (
            "",
            format!(
                "dd 71 [001] {{s}}: block:{issue}\n\tffffffff81 submit_bio+0x1\n\
                 dd 71 [001] {{s}}: block:block_bio_queue: 8,0 <R|W> {range} [dd]"
            ),
        ),
        (
            "# tracer: blk",
            format!("dd-71 [001] d..1. {{s}}: 8,0 Q <R|W> {range} [dd]"),
        ),
    ] {
        assert_reads(header, &row, "");
    }
}
