//! Just enough of a VP8 frame header to see how coarse a frame is, and what it leaves to the frames
//! after it (RFC 6386 sections 9.3, 9.4, 9.6 to 9.8 and 19.2).

/// The length of the uncompressed tag before an interframe's header.
const TAG_LEN: usize = 3;

/// A key frame's tag is followed by a start code and its size.
const KEY_FRAME_PREFIX_LEN: usize = TAG_LEN + 7;

/// What a frame changes of the decoder's state.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Effects {
    pub(super) refreshes_last: bool,
    pub(super) refreshes_golden_or_altref: bool,
    /// It copies one buffer to another.
    pub(super) copies: bool,
    /// Its probabilities stay in force after it.
    pub(super) keeps_probabilities: bool,
    /// It sets the segment map or the segments' values, or uses some that an earlier frame set.
    pub(super) sets_segments: bool,
    pub(super) inherits_segments: bool,
    /// The loop filter's adjustments that it sets, each a magnitude and a sign.
    pub(super) filter_deltas: [Option<u8>; 8],
    /// From 0 for the finest to 127.
    quantizer: u8,
}

impl Effects {
    /// `None` if `frame` ends before its header has said all of it.
    pub(super) fn of(frame: &[u8]) -> Option<Self> {
        let is_key = frame.first()? & 1 == 0;
        let header =
            &mut Bits::new(frame.get(if is_key { KEY_FRAME_PREFIX_LEN } else { TAG_LEN }..)?);
        let mut effects = Self::default();
        header.skip(if is_key { 2 } else { 0 }); // colour space and clamping
        if header.flag() {
            effects.read_segmentation(header);
        }
        header.skip(1 + 6 + 3); // filter type, level and sharpness
        let adjusts_filter = header.flag();
        if adjusts_filter && header.flag() {
            effects.filter_deltas = [(); 8].map(|()| header.flag().then(|| header.number(6 + 1)));
        }
        header.skip(2); // partition count
        effects.quantizer = header.number(7);
        if is_key {
            return Some(Self {
                refreshes_last: true,
                refreshes_golden_or_altref: true,
                ..effects
            });
        }
        header.skip_optional(5, 4 + 1);
        let refreshes = [header.flag(), header.flag()];
        effects.refreshes_golden_or_altref = refreshes.contains(&true);
        for _ in refreshes.into_iter().filter(|refreshed| !refreshed) {
            effects.copies |= header.number(2) != 0;
        }
        header.skip(2); // sign biases
        (effects.keeps_probabilities, effects.refreshes_last) = (header.flag(), header.flag());
        (!header.is_past_end()).then_some(effects)
    }

    fn read_segmentation(&mut self, header: &mut Bits<'_>) {
        let (updates_map, updates_data) = (header.flag(), header.flag());
        (self.sets_segments, self.inherits_segments) =
            (updates_map || updates_data, !(updates_map && updates_data));
        if updates_data {
            header.skip(1);
            header.skip_optional(4, 7 + 1);
            header.skip_optional(4, 6 + 1);
        }
        if updates_map {
            header.skip_optional(3, 8);
        }
    }
}

/// The base quantizer index of a key frame, from 0 for the finest to 127.
pub(super) fn key_frame_quantizer(key_frame: &[u8]) -> Option<u8> {
    Effects::of(key_frame).map(|effects| effects.quantizer)
}

/// The boolean decoder of section 7, for header fields, which are all coded at even odds.
/// Past the end of the data it reads zeros.
struct Bits<'a> {
    /// What has not been put into `value` yet.
    data: &'a [u8],
    range: u64,
    /// The decoder's value in the top byte, then `ahead` bits of what follows.
    value: u64,
    ahead: u32,
    /// How many of the bits that were put into `value` came from past the end.
    made_up: u32,
}

impl<'a> Bits<'a> {
    fn new(data: &'a [u8]) -> Self {
        let (first, rest) = data.split_first().unwrap_or((&0, data));
        let made_up = if data.is_empty() { 8 } else { 0 };
        Self { data: rest, range: 255, value: u64::from(*first) << 48, ahead: 0, made_up }
    }

    /// Has no branch on the data, whose bits no CPU can predict. At even odds one shift is enough.
    #[inline]
    fn flag(&mut self) -> bool {
        if self.ahead == 0 {
            self.refill();
        }
        let split = self.range.div_ceil(2);
        let set = self.value >> 48 >= split;
        let taken = split * u64::from(set);
        self.range = std::hint::select_unpredictable(set, self.range - split, split);
        let shift = u32::from(self.range < 128);
        self.value = (self.value - (taken << 48)) << shift;
        self.range <<= shift;
        self.ahead -= shift;
        set
    }

    fn refill(&mut self) {
        let (taken, rest) = self.data.split_at(self.data.len().min(6));
        let mut bytes = [0; 8];
        bytes[2..2 + taken.len()].copy_from_slice(taken);
        self.value |= u64::from_be_bytes(bytes);
        (self.data, self.ahead) = (rest, 48);
        self.made_up += 48 - 8 * taken.len() as u32;
    }

    fn number(&mut self, bits: u32) -> u8 {
        (0..bits).fold(0, |number, _| number << 1 | u8::from(self.flag()))
    }

    fn is_past_end(&self) -> bool {
        self.made_up > self.ahead
    }

    fn skip(&mut self, bits: u32) {
        for _ in 0..bits {
            self.flag();
        }
    }

    /// Skips `fields` fields, each a flag that says whether `bits` bits follow.
    fn skip_optional(&mut self, fields: u32, bits: u32) {
        for _ in 0..fields {
            if self.flag() {
                self.skip(bits);
            }
        }
    }
}
