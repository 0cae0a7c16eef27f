// SPDX-License-Identifier: GPL-2.0-only

//! Each read of a sealed image returns the content that its attachment's hash names.
//!
//! A reader that does not check may get garbage for a block in which a bit has flipped, but never
//! another revision's data. No change succeeds.

use coopcache::{Op, Sector};

use super::{require, Verdict};
use crate::history::{Flip, History};
use crate::GARBAGE;

/// Checks every request to a sealed image.
pub fn check(history: &History) -> Verdict {
    for (id, request) in history.requests.iter().enumerate() {
        let (Some(image), Some(span)) = (request.image, request.success()) else {
            continue;
        };
        let is_right = |(&pattern, sector)| {
            let block = Sector(sector).block();
            let is_excused = !request.is_checked && history.flips.contains(&Flip { image, block });
            pattern == image.pattern || (pattern == GARBAGE && is_excused)
        };
        let mut sectors = request.data.iter().zip(request.io.extent.start.0..);
        require!(
            Content,
            matches!(request.io.op, Op::Read | Op::Flush) && sectors.all(is_right),
            "at {:?}, request {id} on {:?} ({:?}) got {:?} from {image:?}",
            span.end.time,
            request.node,
            request.io,
            request.data
        );
    }
    Ok(())
}
