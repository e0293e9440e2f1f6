//! Turns the segments of one object, in order, into the bytes of its archives.

use std::borrow::Cow;
use std::sync::Arc;

use crate::archive::{ArchiveHasher, ArchiveHashes, BlockSeed, Layout};
use crate::codec::Codec;
use crate::ids::{ObjectId, PoolId};

pub struct Encoder {
    layout: Layout,
    codec: Arc<Codec>,
    seeds: Vec<BlockSeed>,
    hashers: Vec<ArchiveHasher>,
    parity: Vec<u8>,
    segments: usize,
}

impl Encoder {
    pub fn new(pool: PoolId, object: ObjectId, layout: Layout) -> Self {
        let seed = |index| BlockSeed::new(pool, object, index as u8);
        Self {
            layout,
            codec: layout.codec(),
            seeds: (0..layout.scheme.width()).map(seed).collect(),
            hashers: (0..layout.scheme.width()).map(|_| ArchiveHasher::default()).collect(),
            parity: Vec::new(),
            segments: 0,
        }
    }

    /// Encodes the next segment, and passes each block to `each` with its archive's index and its checksum.
    pub fn encode(&mut self, segment: &[u8], mut each: impl FnMut(usize, &[u8], &[u8])) {
        let length = self.layout.fragment_length(segment.len());
        let mut chunks = segment.chunks(length);
        let padded: Vec<Cow<[u8]>> = (0..self.layout.scheme.data())
            .map(|_| match chunks.next().unwrap_or_default() {
                whole if whole.len() == length => whole.into(),
                short => [short, &vec![0; length - short.len()]].concat().into(),
            })
            .collect();
        let data: Vec<&[u8]> = padded.iter().map(|fragment| &**fragment).collect();
        self.parity.resize(length * self.layout.scheme.parity(), 0);
        self.codec.encode(&data, &mut self.parity.chunks_mut(length).collect::<Vec<_>>());

        let position = self.layout.fragment_position(self.segments);
        self.segments += 1;
        let fragments = data.iter().copied().chain(self.parity.chunks(length)).cycle();
        for (index, ((seed, hasher), fragment)) in
            self.seeds.iter().zip(&mut self.hashers).zip(fragments).enumerate()
        {
            seed.frame(position, fragment, |block, checksum| {
                hasher.add(checksum);
                each(index, block, checksum);
            });
        }
    }

    /// The archives' hashes, which are final once every segment has been encoded.
    pub fn hashes(&self) -> ArchiveHashes {
        ArchiveHashes::of(&self.hashers)
    }
}
