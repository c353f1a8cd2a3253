//! DTLS 1.2 and 1.3 with ECDSA certificates, by `dimpl`.

use std::time::Instant;

use dimpl::{Dtls, Output, ProtocolVersion, SrtpProfile};

use super::{Failure, Identity, Progress, split_keys};
use crate::srtp::Profile;

pub(super) struct DimplEnd(Box<Dtls>);

impl DimplEnd {
    pub(super) fn new(identity: &Identity, active: bool, now: Instant) -> Self {
        let mut dtls =
            Box::new(Dtls::new_auto(identity.config.clone(), identity.certificate.clone(), now));
        dtls.set_active(active);
        Self(dtls)
    }

    pub(super) fn speaks_1_2(&self) -> bool {
        self.0.protocol_version() == Some(ProtocolVersion::DTLS1_2)
    }

    pub(super) fn speaks_1_3(&self) -> bool {
        self.0.protocol_version() == Some(ProtocolVersion::DTLS1_3)
    }

    pub(super) fn step(
        &mut self,
        datagram: Option<&[u8]>,
        now: Instant,
        progress: &mut Progress,
        outgoing: &mut Vec<Vec<u8>>,
    ) -> Result<(), Failure> {
        self.0.handle_timeout(now)?;
        self.drain(progress, outgoing)?;
        if let Some(datagram) = datagram {
            self.0.handle_packet(datagram)?;
            self.drain(progress, outgoing)?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self, outgoing: &mut Vec<Vec<u8>>) {
        if self.0.close().is_ok() {
            let _ = self.drain(&mut Progress::default(), outgoing);
        }
    }

    fn drain(
        &mut self,
        progress: &mut Progress,
        outgoing: &mut Vec<Vec<u8>>,
    ) -> Result<(), Failure> {
        let mut buffer = vec![0; 2048];
        loop {
            match self.0.poll_output(&mut buffer) {
                Output::Packet(datagram) => outgoing.push(datagram.to_vec()),
                Output::BufferTooSmall { needed } => buffer.resize(needed, 0),
                Output::Connected => progress.connected = true,
                Output::PeerCert(certificate) => progress.certificate = Some(certificate.to_vec()),
                Output::KeyingMaterial(material, profile) => {
                    let keys = split_keys(&material, srtp_profile(profile)?, self.0.is_active());
                    progress.keys = Some(keys.ok_or(Failure::NoSrtp)?);
                }
                Output::CloseNotify => return Err(Failure::Closed),
                Output::Timeout(at) => {
                    progress.deadline = Some(at);
                    return Ok(());
                }
                _ => {}
            }
        }
    }
}

fn srtp_profile(profile: SrtpProfile) -> Result<Profile, Failure> {
    match profile {
        SrtpProfile::AES128_CM_SHA1_80 => Ok(Profile::Aes128CmSha1_80),
        SrtpProfile::AEAD_AES_128_GCM => Ok(Profile::Aes128Gcm),
        SrtpProfile::AEAD_AES_256_GCM => Ok(Profile::Aes256Gcm),
        _ => Err(Failure::NoSrtp),
    }
}
