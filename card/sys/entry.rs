// SPDX-License-Identifier: GPL-2.0-only

//! The symbols that `card.ko` exports, and the one global through which callers find the driver.

use coopcache::policy::{Table, ABI_VERSION};
use kernel::error::from_result;
use kernel::prelude::*;
use kernel::sync::Arc;

use crate::driver::Driver;

kernel::sync::global_lock! {
    // SAFETY: `DriverRegistration::new` initialises it, and all else here needs a loaded module.
    unsafe(uninit) static DRIVER: Mutex<Option<Arc<Driver>>> = None;
}

/// Makes [`driver`] work for as long as it exists.
pub(crate) struct DriverRegistration(());

impl DriverRegistration {
    /// Registers `driver`. The module does this once, before it registers the control device.
    pub(crate) fn new(driver: Arc<Driver>) -> Self {
        // SAFETY: This runs once, and nothing can call into the module yet.
        unsafe { DRIVER.init() };
        *DRIVER.lock() = Some(driver);
        Self(())
    }
}

impl Drop for DriverRegistration {
    fn drop(&mut self) {
        let driver = DRIVER.lock().take();
        if let Some(driver) = driver {
            // Slow work may outlast its disk, and must not drop the last reference to its queue.
            // A swap that the first flush waits for may queue a load.
            driver.slow_work.flush();
            driver.slow_work.flush();
        }
    }
}

/// The driver.
pub(crate) fn driver() -> Result<Arc<Driver>> {
    DRIVER.lock().clone().ok_or(ENODEV)
}

/// Registers a policy, and switches to it every disk that should now use it.
///
/// # Safety
///
/// `module_name` is a C string. `table` starts with its ABI version as a `u32`; if that is ours,
/// it is a [`Table`] whose hooks stay callable until [`card_unregister_policy`] has returned.
#[no_mangle]
unsafe extern "C" fn card_register_policy(
    module_name: *const c_char,
    table: *const c_void,
) -> c_int {
    from_result(|| {
        // SAFETY: By the caller's promise.
        let (module, abi) = unsafe { (CStr::from_char_ptr(module_name), *table.cast::<u32>()) };
        if abi != ABI_VERSION {
            pr_err!(
                "{module} was built for policy ABI {abi}, not {ABI_VERSION}: \
                 rebuild it from the same source as card.ko\n"
            );
            return Err(ENOEXEC);
        }
        // SAFETY: The version is ours, so this is a `Table`, by the caller's promise.
        let table = unsafe { *table.cast::<Table>() };
        driver()?.policies.register(module, table).map(|()| 0)
    })
}

/// Takes a policy off all disks. Once this returns, none of its hooks runs or will run.
///
/// # Safety
///
/// [`card_register_policy`] has accepted a table equal to `table`.
#[no_mangle]
unsafe extern "C" fn card_unregister_policy(table: *const c_void) {
    // SAFETY: The table was accepted, so it has our layout.
    let table = unsafe { &*table.cast::<Table>() };
    if let Ok(driver) = driver() {
        driver.policies.unregister(table.name);
    }
}
