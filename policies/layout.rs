// SPDX-License-Identifier: GPL-2.0-only

// Fails the build if an enum or a slice differs in memory from what released policy modules expect.
// Each row gives a value and its bytes. `module.rs` includes this, so the kernel's rustc checks it.

#[cfg(all(target_pointer_width = "64", target_endian = "little"))]
const _: () = {
    use coopcache::policy::{Answer, Audience, NodeId, Queue, Request, Source, Word};
    use {Request::*, Source::*};

    macro_rules! assert_layout {
        ($($type:ty: $value:pat = $raw:expr;)*) => {$(
            // SAFETY: Only the compiler evaluates this, and it rejects a wrong size or tag.
            let value: $type = unsafe { core::mem::transmute($raw) };
            assert!(matches!(value, $value));
        )*};
    }
    /// Compilers differ in the spare value that they give `None`, and a kernel's modules share one.
    #[allow(dead_code)]
    #[repr(u8)]
    enum ThreeWays {
        First,
        Second,
        Third,
    }
    const N: NodeId = NodeId(9);
    const W: Word = Word([5, 6, 7, 8]);

    assert_layout! {
        Request: Fetch { requester: N, hops: 3, word: W } = [0_u16, 0, 9, 3, 5, 6, 7, 8, 0, 0];
        Request: Hit = [1_u32, 0, 0, 0, 0];
        Request: Reply { source: Member(N), word: W } = [2_u16, 0, 1, 0, 9, 0, 5, 6, 7, 8];
        Request: Offer { hops: 3, word: W } = [3_u16, 0, 3, 5, 6, 7, 8, 0, 0, 0];
        Request: Notice { from: N, word: W } = [4_u16, 0, 9, 5, 6, 7, 8, 0, 0, 0];
        Request: Query { from: N, word: W } = [5_u16, 0, 9, 5, 6, 7, 8, 0, 0, 0];
        Source: Disk = [0_u32, 0];
        [Answer; 2]: [Answer::Accept, Answer::Decline] = [[0_u32, 0, 0, 0], [1, 0, 0, 0]];
        Answer: Answer::Forward(N, W) = [2_u16, 0, 9, 5, 6, 7, 8, 0];
        Answer: Answer::Park = [3_u32, 0, 0, 0];
        [Audience; 3]: [Audience::Everyone, Audience::Group, Audience::Counterparts] = [0_u8, 1, 2];
        [Option<Audience>; 2]: [None, Some(Audience::Group)] = [None, Some(ThreeWays::Second)];
        [Option<Queue>; 2]: [None, Some(Queue(4))] = [[0_u8, 0], [1, 4]];
        [Option<(NodeId, Word)>; 2]: [None, Some((N, W))] = [[0_u16; 6], [1, 9, 5, 6, 7, 8]];
        // A slice is its address and then its length.
        (&[NodeId], &mut [u32]): ([], []) = [[8_usize, 0]; 2];
    }
};
