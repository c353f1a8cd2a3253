//! The state of one floor request, as FLOOR-REQUEST-INFORMATION has it (RFC 8855 section 5.2.15).

use trestle_wire::bfcp::{Attribute, AttributeType, Message, RequestStatus};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Report {
    pub(super) request_id: u16,
    pub(super) status: RequestStatus,
    pub(super) beneficiary: Option<u16>,
}

impl Report {
    /// Those in a message that state a status.
    pub(super) fn all_in(message: &Message) -> impl Iterator<Item = Self> {
        message.attributes.iter().filter_map(Self::read)
    }

    /// Devices differ in where they nest the status. With one floor, any place means the same.
    fn read(information: &Attribute) -> Option<Self> {
        let request_id = group_id(information, AttributeType::FLOOR_REQUEST_INFORMATION)?;
        let status = information.flatten().find_map(|attribute| match attribute {
            Attribute::RequestStatus { status, .. } => Some(*status),
            _ => None,
        })?;
        let beneficiary = information
            .flatten()
            .find_map(|attribute| group_id(attribute, AttributeType::BENEFICIARY_INFORMATION));
        Some(Self { request_id, status, beneficiary })
    }

    pub(super) fn to_attribute(self, floor: u16) -> Attribute {
        let status = Attribute::RequestStatus { status: self.status, queue_position: 0 };
        let group = |kind, id, attributes| Attribute::Grouped { kind, id, attributes };
        let mut parts = vec![
            group(AttributeType::OVERALL_REQUEST_STATUS, self.request_id, vec![status]),
            group(AttributeType::FLOOR_REQUEST_STATUS, floor, Vec::new()),
        ];
        if let Some(user) = self.beneficiary {
            parts.push(group(AttributeType::BENEFICIARY_INFORMATION, user, Vec::new()));
        }
        group(AttributeType::FLOOR_REQUEST_INFORMATION, self.request_id, parts)
    }

    pub(super) fn with(self, status: RequestStatus) -> Self {
        Self { status, ..self }
    }

    /// Whether the request waits for the floor or holds it.
    pub(super) fn is_ongoing(self) -> bool {
        self.is_granted() || matches!(self.status, RequestStatus::PENDING | RequestStatus::ACCEPTED)
    }

    pub(super) fn is_granted(self) -> bool {
        self.status == RequestStatus::GRANTED
    }
}

fn group_id(attribute: &Attribute, wanted: AttributeType) -> Option<u16> {
    match attribute {
        Attribute::Grouped { kind, id, .. } if *kind == wanted => Some(*id),
        _ => None,
    }
}

/// The FLOOR-ID attributes of a message.
pub(super) fn floor_ids(message: &Message) -> impl Iterator<Item = u16> {
    message.attributes.iter().filter_map(|attribute| match attribute {
        Attribute::FloorId(id) => Some(*id),
        _ => None,
    })
}
