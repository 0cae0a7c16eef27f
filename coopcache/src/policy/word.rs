// SPDX-License-Identifier: GPL-2.0-only

//! The 64 bits that a policy stores with a block, or sends about one.

/// A note or a message. Policies convert it to their own types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Word(pub [u16; 4]);

impl Word {
    /// The note on a block that the policy knows nothing about. It takes no memory.
    pub const EMPTY: Self = Self([0; 4]);

    /// Cuts each value to its width, of 1 to 32 bits, and packs them from the lowest bit up.
    #[inline]
    pub fn pack<const N: usize>(widths: [u32; N], values: [u32; N]) -> Self {
        let fields = widths.into_iter().zip(values).rev();
        let bits = fields.fold(0_u64, |bits, (width, value)| {
            bits.wrapping_shl(width) | u64::from(value & mask(width))
        });
        Self([0, 16, 32, 48].map(|shift| (bits >> shift) as u16))
    }

    /// Undoes [`Word::pack`].
    #[inline]
    pub fn unpack<const N: usize>(self, widths: [u32; N]) -> [u32; N] {
        let parts = self.0.into_iter().rev();
        let mut bits = parts.fold(0, |bits, part| bits << 16 | u64::from(part));
        widths.map(|width| {
            let value = bits as u32 & mask(width);
            bits = bits.wrapping_shr(width);
            value
        })
    }
}

#[inline]
fn mask(width: u32) -> u32 {
    u32::MAX.wrapping_shr(u32::BITS.wrapping_sub(width))
}
