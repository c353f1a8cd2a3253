//! Just enough of a VP8 frame header to see how coarse a frame is, and which buffers it replaces
//! (RFC 6386 section 19.2).

/// The length of the uncompressed tag before an interframe's header.
const TAG_LEN: usize = 3;

/// A key frame's tag is followed by a start code and its size.
const KEY_FRAME_PREFIX_LEN: usize = TAG_LEN + 7;

/// Whether an interframe becomes the golden or the alternate reference frame.
pub(super) fn refreshes_golden_or_altref(interframe: &[u8]) -> bool {
    let mut header = Bits::new(interframe.get(TAG_LEN..).unwrap_or_default());
    read_to_quantizer(&mut header);
    header.skip_optional(5, 4 + 1);
    let (golden, altref) = (header.flag(), header.flag());
    golden || altref
}

/// The base quantizer index of a key frame, from 0 for the finest to 127.
pub(super) fn key_frame_quantizer(key_frame: &[u8]) -> Option<u8> {
    let mut header = Bits::new(key_frame.get(KEY_FRAME_PREFIX_LEN..)?);
    header.skip(2); // colour space and clamping
    Some(read_to_quantizer(&mut header))
}

fn read_to_quantizer(header: &mut Bits<'_>) -> u8 {
    if header.flag() {
        skip_segmentation(header);
    }
    header.skip(1 + 6 + 3); // filter type, level and sharpness
    let adjusts_filter = header.flag();
    if adjusts_filter && header.flag() {
        header.skip_optional(8, 6 + 1);
    }
    header.skip(2); // partition count
    (0..7).fold(0, |index, _| index << 1 | u8::from(header.flag()))
}

fn skip_segmentation(header: &mut Bits<'_>) {
    let (updates_map, updates_data) = (header.flag(), header.flag());
    if updates_data {
        header.skip(1);
        header.skip_optional(4, 7 + 1);
        header.skip_optional(4, 6 + 1);
    }
    if updates_map {
        header.skip_optional(3, 8);
    }
}

/// The boolean decoder of section 7, for header fields, which are all coded at even odds.
/// Past the end of the data it reads zeros.
struct Bits<'a> {
    data: &'a [u8],
    next_bit: usize,
    range: u32,
    value: u32,
}

impl<'a> Bits<'a> {
    fn new(data: &'a [u8]) -> Self {
        Self { data, next_bit: 8, range: 255, value: data.first().map_or(0, |&byte| byte.into()) }
    }

    fn flag(&mut self) -> bool {
        let split = self.range.div_ceil(2);
        let set = self.value >= split;
        (self.range, self.value) =
            if set { (self.range - split, self.value - split) } else { (split, self.value) };
        while self.range < 128 {
            let byte = self.data.get(self.next_bit / 8).copied().unwrap_or(0);
            self.value = self.value << 1 | u32::from(byte >> (7 - self.next_bit % 8) & 1);
            self.range <<= 1;
            self.next_bit += 1;
        }
        set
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
