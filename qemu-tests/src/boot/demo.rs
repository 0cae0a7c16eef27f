// SPDX-License-Identifier: GPL-2.0-only

//! `make demo-boot`: two nodes boot Debian from one image, and live on without its disk node.

use std::time::Instant;

use qemu_tests::{Guest, GuestOptions};

use super::*;

pub fn run() -> Result<ExitCode> {
    let guest = Guest::prepare(&GuestOptions::default())?;
    Lab::run(&guest, "demo-boot", 1, |lab| {
        println!("node0 publishes a Debian image, and node1 mirrors it ({guest}).");
        serve(lab, 4)?;
        let [server, mirror, first, second] = lab.nodes();
        show(server, "cardctl revisions root")?;

        println!("\nThe others have no disk, and boot with root=card:node0,node1:root.");
        for node in [first, second] {
            let began = Instant::now();
            let read = boot(node, Initramfs::Tools, "")?.counters;
            let mib = |blocks| blocks * BLOCK / MIB;
            println!(
                "{node} is up after {} s, with {} MiB from node0 and {} MiB from the other node.",
                began.elapsed().as_secs(),
                mib(read.origin_reads),
                mib(read.peer_hits)
            );
        }
        show(
            second,
            "findmnt --output TARGET,SOURCE,FSTYPE /; cardctl status",
        )?;

        println!("\nnode0 is killed, and node3 runs a program that nobody has read yet.");
        server.kill()?;
        show(second, "perl -e 'print qq(Perl $^V works.)'")?;
        let disk = Device::find(second, "root")?;
        disk.until("the move", |disk| {
            disk.is_connected() && disk.server == mirror.ipv4()
        })?;
        assert_eq!(disk.counters()?.io_errors, 0);
        println!("\nnode3 now runs from the mirror, and no read has failed.");
        println!("To look around in such a cluster: cargo xtask cluster up --nodes 4 --diskless");
        Ok(ExitCode::SUCCESS)
    })
}

fn show(node: Node, command: &str) -> Result<()> {
    println!("\n{node}# {command}\n{}", node.sh(command)?);
    Ok(())
}
