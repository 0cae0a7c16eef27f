// SPDX-License-Identifier: GPL-2.0-only

// Turns a policy into a kernel module. Each policy's module has this file as `mod module`. One
// outside this tree gets it by `include!`, which allows no inner doc comment.

use coopcache::policy::Table;
use kernel::error::to_result;
use kernel::prelude::*;

include!("layout.rs");

extern "C" {
    fn card_register_policy(module_name: *const c_char, table: *const c_void) -> c_int;
    fn card_unregister_policy(table: *const c_void);
}

/// Declares a module that offers `policy` to `card.ko` for as long as it is loaded.
///
/// The optional `setting` is evaluated at load, and the hooks find it in their context. In place of
/// both keys, `table` gives a whole [`Table`], or an error that fails the load. The other keys are
/// those of [`module!`].
macro_rules! module_policy {
    (policy: $policy:ty, setting: $setting:expr, $($keys:tt)*) => {
        $crate::module::module_policy! {
            table: ::kernel::error::Result::<_>::Ok(
                ::coopcache::policy::Table::of::<$policy>($setting)
            ),
            $($keys)*
        }
    };
    (policy: $policy:ty, $($keys:tt)*) => {
        $crate::module::module_policy! { policy: $policy, setting: 0, $($keys)* }
    };
    (table: $table:expr, $($keys:tt)*) => {
        ::kernel::prelude::module! { type: PolicyModule, $($keys)* }

        struct PolicyModule {
            _registration: $crate::module::Registration,
        }

        impl ::kernel::Module for PolicyModule {
            fn init(_: &'static ::kernel::ThisModule) -> ::kernel::error::Result<Self> {
                let name = <Self as ::kernel::ModuleMetadata>::NAME;
                let _registration = $crate::module::Registration::new(name, $table?)?;
                Ok(Self { _registration })
            }
        }
    };
}
pub(crate) use module_policy;

/// The value of a module parameter, which Linux 7.2 returns by reference and 7.3 by value.
#[allow(dead_code, reason = "not every policy has parameters")]
pub(crate) fn parameter<T: Copy>(value: impl core::borrow::Borrow<T>) -> T {
    *value.borrow()
}

/// Keeps a policy registered. The module owns it, so the hooks outlive it.
///
/// # Invariants
///
/// `card.ko` has accepted the table.
pub(crate) struct Registration(Table);

impl Registration {
    /// Registers `table`. If that fails, `card.ko` has logged why.
    pub(crate) fn new(module_name: &CStr, table: Table) -> Result<Self> {
        let raw = (&raw const table).cast();
        // SAFETY: The table starts with its ABI version, and `drop` unregisters it before this
        // module's code goes away.
        to_result(unsafe { card_register_policy(module_name.as_char_ptr(), raw) })?;
        Ok(Self(table))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The table was accepted, by the invariant.
        unsafe { card_unregister_policy((&raw const self.0).cast()) }
    }
}
