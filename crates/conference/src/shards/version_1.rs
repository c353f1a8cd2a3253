//! Translates notes to and from version 1 of the trunk's format, so that calls go on across nodes during a
//! rolling upgrade.
//!
//! Version 2 only adds fields and variants. Postcard has no field names, so these tables give the layout of each note up
//! to the last field that was added, and what that field is where version 1 says nothing.

use Shape::{Added, Byte, Either, Fields, Lacking, List, Maybe, Number, Times};

/// How postcard lays a value out.
enum Shape {
    /// A `u8` or a `bool`.
    Byte,
    /// A wider integer, or an enum with no data.
    Number,
    Maybe(&'static Shape),
    /// Also a string.
    List(&'static Shape),
    Times(usize, &'static Shape),
    Fields(&'static [Shape]),
    /// An enum with data. Variants past these need no translation.
    Either(&'static [Shape]),
    /// A variant that version 1 lacks, and is not sent.
    Lacking,
    /// A field that version 1 lacks, and its bytes for a note that comes in that version.
    Added(&'static Shape, &'static [u8]),
}

const TEXT: Shape = List(&Byte);
const DURATION: Shape = Times(2, &Number);
const SLOTMAP_KEY: Shape = Times(2, &Number);
const RESOLUTION: Shape = Maybe(&Times(2, &Number));
const MAYBE_NUMBER: Shape = Maybe(&Number);
const MAYBE_BYTE: Shape = Maybe(&Byte);

const UNIT: Shape = Fields(&[
    Number,
    Times(10, &Byte),
    Added(&Times(4, &Byte), &[0; 4]),
    Byte,
    Maybe(&Fields(&[Number, Byte])),
    Times(2, &MAYBE_BYTE),
    Byte,
]);

const RELAYED: Shape = Fields(&[
    Times(2, &Number),
    RESOLUTION,
    // Version 1 always trusts the marker bit.
    Added(&Times(3, &Byte), &[1, 0, 0]),
    Times(2, &Byte),
    Times(3, &Number),
    Maybe(&UNIT),
    Number,
    MAYBE_BYTE,
    Times(3, &Number),
    Byte,
]);

const TALLY: Shape = Fields(&[Times(4, &Number), Added(&Number, &[0])]);
const SAMPLE: Shape = Fields(&[RELAYED, DURATION, Number, List(&Times(8, &TALLY))]);

const CONTEXT: Shape = Fields(&[
    List(&Fields(&[Byte, Number, TEXT])),
    RESOLUTION,
    Times(2, &Byte),
    Added(&Times(2, &Byte), &[0; 2]),
]);

const FEEDBACK: Shape = Fields(&[Times(9, &Byte), MAYBE_NUMBER, Times(3, &Byte), Maybe(&DURATION)]);

const FORMAT: Shape = Fields(&[
    Byte,
    MAYBE_BYTE,
    Number,
    Times(2, &Byte),
    FEEDBACK,
    Times(2, &MAYBE_NUMBER),
    Added(&Times(2, &MAYBE_NUMBER), &[0; 2]),
]);

const SOCKET_ADDRESS: Shape =
    Either(&[Fields(&[Times(4, &Byte), Number]), Fields(&[Times(16, &Byte), Number])]);

const LINE_TERMS: Shape = Fields(&[
    Number,
    Maybe(&TEXT),
    Byte,
    Number,
    List(&FORMAT),
    List(&Fields(&[Byte, CONTEXT])),
    Maybe(&Fields(&[Byte, Byte, MAYBE_BYTE])),
    Times(6, &MAYBE_BYTE),
    Times(2, &Number),
    List(&Fields(&[Maybe(&TEXT), Times(2, &MAYBE_NUMBER)])),
    Times(4, &Byte),
    Times(4, &MAYBE_NUMBER),
    Number,
    Byte,
    Added(&Fields(&[Maybe(&SOCKET_ADDRESS), Maybe(&DURATION), TEXT]), &[0; 3]),
]);

const DESCRIPTION: Shape = Fields(&[
    TEXT,
    SLOTMAP_KEY,
    LINE_TERMS,
    Byte,
    MAYBE_NUMBER,
    List(&Maybe(&List(&Number))),
    List(&CONTEXT),
    List(&Times(5, &Number)),
    Times(8, &Byte),
    Added(&MAYBE_BYTE, &[0]),
]);

const AS_IT_IS: Shape = Fields(&[]);

const BODY: Shape = Either(&[
    RELAYED,
    SAMPLE,
    DESCRIPTION,
    AS_IT_IS,
    AS_IT_IS,
    AS_IT_IS,
    AS_IT_IS,
    Lacking,
    Lacking,
    Lacking,
]);

const MESSAGE: Shape = Fields(&[Times(2, &Number), SLOTMAP_KEY, BODY]);

/// Appends a note of the trunk version `from` to `out`, as version `to` has it. Returns whether it could be
/// read, and has a form there. If not, `out` may have a part of it.
pub fn translate_note(note: &[u8], from: u32, to: u32, out: &mut Vec<u8>) -> bool {
    let mut translation =
        Translation { rest: note, out, reads_added: from > 1, writes_added: to > 1 };
    let is_whole = translation.copy(&MESSAGE).is_some();
    translation.out.extend_from_slice(translation.rest);
    is_whole
}

struct Translation<'a> {
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
    reads_added: bool,
    writes_added: bool,
}

impl Translation<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied().inspect(|byte| self.out.push(*byte))
    }

    fn number(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn copy(&mut self, shape: &Shape) -> Option<()> {
        match shape {
            Byte => self.byte().map(drop),
            Number => self.number().map(drop),
            Lacking => self.writes_added.then_some(()),
            // Each item takes at least a byte, so a false length ends with the note.
            Maybe(item) | List(item) => (0..self.number()?).try_for_each(|_| self.copy(item)),
            Times(count, item) => (0..*count).try_for_each(|_| self.copy(item)),
            Fields(fields) => fields.iter().try_for_each(|field| self.copy(field)),
            Either(variants) => {
                let variant = variants.get(usize::try_from(self.number()?).ok()?);
                variant.map_or(Some(()), |variant| self.copy(variant))
            }
            Added(field, default) => {
                let start = self.out.len();
                match self.reads_added {
                    true => self.copy(field)?,
                    false => self.out.extend_from_slice(default),
                }
                if !self.writes_added {
                    self.out.truncate(start);
                }
                Some(())
            }
        }
    }
}
