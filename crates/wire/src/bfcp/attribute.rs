//! Attributes (RFC 8855 section 5.2). The length counts the first two bytes, but not the padding.
//!
//! ```text
//! |    Type     |M|    Length     |   contents, padded to a word  ...
//!
//! |    Type     |M|    Length     |              ID               |   a grouped attribute
//! |                          attributes                           ...
//! ```

use bytes::BufMut;

use super::codes::{AttributeType as Type, ErrorCode, Primitive, RequestStatus};
use super::error::Error;

/// The RFC nests attributes three deep. Polycom puts FLOOR-REQUEST-STATUS one level lower.
pub const MAX_DEPTH: usize = 4;

/// One attribute. The M bit matters only on unknown ones, and is written only there.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Attribute {
    BeneficiaryId(u16),
    FloorId(u16),
    FloorRequestId(u16),
    /// From 0 to 4, the highest.
    Priority(u8),
    RequestStatus {
        status: RequestStatus,
        queue_position: u8,
    },
    ErrorCode {
        code: ErrorCode,
        details: Vec<u8>,
    },
    SupportedAttributes(Vec<Type>),
    SupportedPrimitives(Vec<Primitive>),
    /// ERROR-INFO, PARTICIPANT-PROVIDED-INFO, STATUS-INFO, USER-DISPLAY-NAME or USER-URI. It should be
    /// UTF-8, which is not checked.
    Text {
        kind: Type,
        text: Vec<u8>,
    },
    /// One of types 14 to 18. `id` is of a user, a floor request or a floor, as `kind` has it.
    Grouped {
        kind: Type,
        id: u16,
        attributes: Vec<Attribute>,
    },
    Unknown {
        kind: Type,
        mandatory: bool,
        contents: Vec<u8>,
    },
}

pub(super) fn parse_all(mut bytes: &[u8], depth: usize) -> Result<Vec<Attribute>, Error> {
    let mut attributes = Vec::new();
    while !bytes.is_empty() {
        let &[first, len] = bytes.first_chunk().ok_or(Error::Attribute)?;
        let len = usize::from(len);
        let contents = bytes.get(2..len).filter(|_| depth <= MAX_DEPTH).ok_or(Error::Attribute)?;
        attributes.push(Attribute::parse(first, contents, depth)?);
        // A group's length may leave out the padding of its last member.
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(attributes)
}

impl Attribute {
    fn parse(first: u8, contents: &[u8], depth: usize) -> Result<Self, Error> {
        let kind = Type::from(first >> 1);
        let pair = contents.first_chunk::<2>().copied().ok_or(Error::Attribute);
        let id = pair.map(u16::from_be_bytes);
        Ok(match kind {
            Type::BENEFICIARY_ID => Self::BeneficiaryId(id?),
            Type::FLOOR_ID => Self::FloorId(id?),
            Type::FLOOR_REQUEST_ID => Self::FloorRequestId(id?),
            Type::PRIORITY => Self::Priority(pair?[0] >> 5),
            Type::REQUEST_STATUS => {
                let [status, queue_position] = pair?;
                Self::RequestStatus { status: status.into(), queue_position }
            }
            Type::ERROR_CODE => {
                let (&code, details) = contents.split_first().ok_or(Error::Attribute)?;
                Self::ErrorCode { code: code.into(), details: details.to_vec() }
            }
            Type::SUPPORTED_ATTRIBUTES => {
                Self::SupportedAttributes(contents.iter().map(|byte| (byte >> 1).into()).collect())
            }
            Type::SUPPORTED_PRIMITIVES => {
                Self::SupportedPrimitives(contents.iter().map(|&byte| byte.into()).collect())
            }
            Type::ERROR_INFO
            | Type::PARTICIPANT_PROVIDED_INFO
            | Type::STATUS_INFO
            | Type::USER_DISPLAY_NAME
            | Type::USER_URI => Self::Text { kind, text: contents.to_vec() },
            Type::BENEFICIARY_INFORMATION
            | Type::FLOOR_REQUEST_INFORMATION
            | Type::REQUESTED_BY_INFORMATION
            | Type::FLOOR_REQUEST_STATUS
            | Type::OVERALL_REQUEST_STATUS => {
                Self::Grouped { kind, id: id?, attributes: parse_all(&contents[2..], depth + 1)? }
            }
            _ => Self::Unknown { kind, mandatory: first & 1 != 0, contents: contents.to_vec() },
        })
    }

    /// The ERROR-CODE that names the unknown mandatory attributes of a request (section 5.2.6.1).
    pub fn unknown_mandatory_error(kinds: &[Type]) -> Self {
        let details = kinds.iter().map(|&kind| u8::from(kind) << 1).collect();
        Self::ErrorCode { code: ErrorCode::UNKNOWN_MANDATORY_ATTRIBUTE, details }
    }

    /// The attribute's type.
    pub fn kind(&self) -> Type {
        match self {
            Self::BeneficiaryId(_) => Type::BENEFICIARY_ID,
            Self::FloorId(_) => Type::FLOOR_ID,
            Self::FloorRequestId(_) => Type::FLOOR_REQUEST_ID,
            Self::Priority(_) => Type::PRIORITY,
            Self::RequestStatus { .. } => Type::REQUEST_STATUS,
            Self::ErrorCode { .. } => Type::ERROR_CODE,
            Self::SupportedAttributes(_) => Type::SUPPORTED_ATTRIBUTES,
            Self::SupportedPrimitives(_) => Type::SUPPORTED_PRIMITIVES,
            Self::Text { kind, .. } | Self::Grouped { kind, .. } | Self::Unknown { kind, .. } => {
                *kind
            }
        }
    }

    /// This attribute and all within it, in the order of the wire.
    pub fn flatten(&self) -> impl Iterator<Item = &Self> {
        let mut stack = vec![self];
        std::iter::from_fn(move || {
            let next = stack.pop()?;
            if let Self::Grouped { attributes, .. } = next {
                stack.extend(attributes.iter().rev());
            }
            Some(next)
        })
    }

    /// `out` must end on a word, and does again afterwards.
    pub(super) fn write(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        let start = out.len();
        let mandatory = matches!(self, Self::Unknown { mandatory: true, .. });
        out.extend([u8::from(self.kind()) << 1 | u8::from(mandatory), 0]);
        match self {
            Self::BeneficiaryId(id) | Self::FloorId(id) | Self::FloorRequestId(id) => {
                out.put_u16(*id)
            }
            Self::Priority(priority) => out.extend([priority << 5, 0]),
            Self::RequestStatus { status, queue_position } => {
                out.extend([u8::from(*status), *queue_position]);
            }
            Self::ErrorCode { code, details } => {
                out.put_u8((*code).into());
                out.put_slice(details);
            }
            Self::SupportedAttributes(kinds) => {
                out.extend(kinds.iter().map(|&kind| u8::from(kind) << 1));
            }
            Self::SupportedPrimitives(all) => out.extend(all.iter().copied().map(u8::from)),
            Self::Text { text: contents, .. } | Self::Unknown { contents, .. } => {
                out.put_slice(contents);
            }
            Self::Grouped { id, attributes, .. } => {
                out.put_u16(*id);
                attributes.iter().try_for_each(|attribute| attribute.write(out))?;
            }
        }
        out[start + 1] = u8::try_from(out.len() - start).map_err(|_| Error::TooLong)?;
        out.resize(out.len().next_multiple_of(4), 0);
        Ok(())
    }
}
