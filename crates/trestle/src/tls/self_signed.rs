//! A certificate for the local network, which each browser is asked to accept once.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair, date_time_ymd};

use super::certificate::Certificate;
use super::key_file::KeyFile;
use super::schedule::DAY;
use crate::addresses;
use crate::config::Config;

/// Apple's systems refuse one that lasts longer than 825 days.
const LIFE: Duration = DAY.saturating_mul(800);

/// It is replaced this long before its end, which is before anything warns of that.
const MARGIN: Duration = DAY.saturating_mul(30);

pub(super) struct SelfSigned {
    file: KeyFile,
    /// The one in links.
    host: String,
    /// Those that the options give.
    other_hosts: Vec<String>,
}

impl SelfSigned {
    pub(super) fn new(config: &Config, url: &str) -> Result<Self> {
        Ok(Self {
            file: KeyFile::new(&config.admin.state_dir, "self-signed.pem"),
            host: addresses::host_of(url).with_context(|| format!("{url} names no host"))?,
            other_hosts: config.bridge.public_ips.iter().map(ToString::to_string).collect(),
        })
    }

    pub(super) fn stored(&self) -> Result<Option<Certificate>> {
        self.file.read(|pem| Certificate::from_pem(pem, pem))
    }

    /// A new one makes every browser warn again, so the machine's other addresses may come and go.
    pub(super) fn renewal_time(&self, certificate: &Certificate) -> Option<SystemTime> {
        certificate.names(&self.host).then(|| certificate.validity().not_after - MARGIN)
    }

    pub(super) fn issue(&self) -> Result<Certificate> {
        let mut hosts = BTreeSet::from([self.host.clone(), "localhost".into()]);
        hosts.extend(self.other_hosts.iter().cloned());
        hosts.extend(addresses::own().iter().map(ToString::to_string));
        let mut params = CertificateParams::new(Vec::from_iter(hosts))?;
        params.distinguished_name.push(DnType::CommonName, "Trestle");
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        // A phone's clock may be behind.
        params.not_before =
            date_time_ymd(1970, 1, 1) + SystemTime::now().duration_since(UNIX_EPOCH)? - DAY;
        params.not_after = params.not_before + LIFE;
        let key = KeyPair::generate()?;
        let pem = params.self_signed(&key)?.pem() + &key.serialize_pem();
        self.file.write(pem.as_bytes())?;
        Certificate::from_pem(pem.as_bytes(), pem.as_bytes())
    }
}
