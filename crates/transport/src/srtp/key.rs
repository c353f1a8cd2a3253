//! Cipher suites, and the master keys of one direction.

/// A cipher suite.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Profile {
    Aes128CmSha1_80,
    Aes128Gcm,
    Aes256Gcm,
    Aes128CmSha1_32,
    Aes256CmSha1_80,
    Aes256CmSha1_32,
}

impl Profile {
    /// The lengths of the master key and the master salt.
    pub fn lengths(self) -> (usize, usize) {
        match self {
            Self::Aes128CmSha1_80 | Self::Aes128CmSha1_32 => (16, 14),
            Self::Aes256CmSha1_80 | Self::Aes256CmSha1_32 => (32, 14),
            Self::Aes128Gcm => (16, 12),
            Self::Aes256Gcm => (32, 12),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret {
    /// The key, then the salt.
    pub(crate) bytes: Vec<u8>,
    /// What packets carry to name it. Empty if they carry nothing.
    pub(crate) mki: Vec<u8>,
}

/// The secret of one direction, or several that an MKI tells apart. It has no `Debug`, so that it
/// cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct MasterKey {
    profile: Profile,
    /// Never empty.
    secrets: Vec<Secret>,
    pub(crate) encrypts_rtcp: bool,
}

impl MasterKey {
    /// From the key followed by the salt. `None` if that is not of the profile's length.
    pub fn new(profile: Profile, bytes: Vec<u8>) -> Option<Self> {
        Self::of_secrets(profile, vec![Secret { bytes, mki: Vec::new() }])
    }

    pub(crate) fn of_secrets(profile: Profile, secrets: Vec<Secret>) -> Option<Self> {
        let (key_len, salt_len) = profile.lengths();
        let fit = secrets.iter().all(|secret| secret.bytes.len() == key_len + salt_len);
        (fit && !secrets.is_empty()).then_some(Self { profile, secrets, encrypts_rtcp: true })
    }

    /// A new key.
    pub fn random(profile: Profile) -> Self {
        let (key_len, salt_len) = profile.lengths();
        let bytes = crate::random::<46>()[..key_len + salt_len].to_vec();
        Self { profile, secrets: vec![Secret { bytes, mki: Vec::new() }], encrypts_rtcp: true }
    }

    /// The cipher suite.
    pub fn profile(&self) -> Profile {
        self.profile
    }

    pub(crate) fn secrets(&self) -> &[Secret] {
        &self.secrets
    }

    /// Whether a packet that opens under one of the two could open under the other.
    pub(super) fn shares_a_secret_with(&self, other: &Self) -> bool {
        let is_shared = |own: &Secret| other.secrets.iter().any(|theirs| theirs.bytes == own.bytes);
        self.secrets.iter().any(is_shared)
    }
}
