// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl export`.

use card_uapi::{Access, Export, Key};

use crate::backing::Backing;
use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::{args, explain, identity, output};

pub fn run(args: &args::Export, key: &Key) -> Result<()> {
    let during =
        |error: Error| error.during(format!("export {} as {}", args.path.display(), args.name));
    let writable = args.access() != Access::ReadOnly;
    if args.write_back && !writable {
        return Err(Error::new(
            Kind::Usage,
            "--write-back does nothing for a read-only export",
            "add --read-write or --shared-write",
        ));
    }
    let mut backing = Backing::open(&args.path, writable).map_err(during)?;
    let driver = Driver::open()?;
    let index = export(&driver, &mut backing, args, key).map_err(during)?;
    output::print(device_path(index))
}

fn export(driver: &Driver, backing: &mut Backing, args: &args::Export, key: &Key) -> Result<u32> {
    let device = backing.device()?;
    let identity = match &args.id {
        Some(text) => identity::given(text),
        None => backing.identity()?,
    };
    if let Some(policy) = &args.policy {
        driver.load_policy(policy)?;
    }
    let keys = key.clone().into();
    let request = Export {
        setup: args.local.setup(&args.name, &keys),
        device,
        identity: identity.bytes,
        access: args.access(),
        write_back: args.write_back,
        policy: args.policy.as_ref(),
        lease: args.lease,
        allowed: &[],
    };
    let outcome = driver.control.export(&request);
    let index = outcome.map_err(|error| explain::failure(&error, None))?;

    // Only now, so that a failure stays one line.
    for warning in backing.warning().into_iter().chain(identity.warning) {
        output::note(format!("warning: {warning}"));
    }
    Ok(index)
}
