//! Orders a certificate (RFC 8555), and proves the domain on the HTTPS port itself (TLS-ALPN-01, RFC 8737).

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use instant_acme::{
    Account, AccountBuilder, AuthorizationStatus, ChallengeType, Error, Identifier,
    KeyAuthorization, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_ecdsa_type;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;

use super::acme_client::AcmeClient;
use super::certificate::Certificate;
use super::key_file::KeyFile;
use super::resolver::Resolver;
use super::schedule;
use crate::addresses;
use crate::config::AcmeConfig;

/// Some authorities take more than a minute to validate or to sign.
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(180));

const NO_SUCH_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";

pub(super) struct Acme {
    config: AcmeConfig,
    client: AcmeClient,
    account: KeyFile,
    /// The chain and its key are one file, so that they change together.
    certificate: KeyFile,
}

impl Acme {
    pub(super) fn new(config: &AcmeConfig, state_dir: &Path) -> Self {
        // Each directory has its own folder, so a staging server's certificate is not taken for the real one.
        let host = addresses::host_of(&config.directory).unwrap_or_default();
        let hash =
            URL_SAFE_NO_PAD.encode(&digest(&SHA256, config.directory.as_bytes()).as_ref()[..6]);
        let file = |name| KeyFile::new(state_dir, &format!("{host}-{hash}/{name}"));
        Self {
            config: config.clone(),
            client: AcmeClient::new(config),
            account: file("account.json"),
            certificate: file("certificate.pem"),
        }
    }

    pub(super) fn stored(&self) -> Result<Option<Certificate>> {
        self.certificate.read(|pem| Certificate::from_pem(pem, pem))
    }

    pub(super) fn renewal_time(&self, certificate: &Certificate) -> Option<SystemTime> {
        let names_all = self.config.domains.iter().all(|domain| certificate.names(domain));
        names_all.then(|| schedule::renewal_time(certificate.validity()))
    }

    pub(super) async fn issue(&self, resolver: &Resolver) -> Result<Certificate> {
        let ordered = self.order(resolver).await;
        resolver.clear_challenges();
        let domains = self.config.domains.join(", ");
        let pem = ordered.with_context(|| format!("acme: got no certificate for {domains}"))?;
        let certificate = Certificate::from_pem(pem.as_bytes(), pem.as_bytes())
            .context("acme: cannot use the certificate that was issued")?;
        // Authorities ration certificates, so one that cannot be stored is served all the same.
        if let Err(error) = self.certificate.write(pem.as_bytes()) {
            tracing::error!("{error:#}; a restart will lose the certificate");
        }
        Ok(certificate)
    }

    /// Returns the chain and its key in PEM.
    async fn order(&self, resolver: &Resolver) -> Result<String> {
        let mut order = self.new_order().await?;
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let mut challenge = authorization
                .challenge(ChallengeType::TlsAlpn01)
                .context("the authority does not offer TLS-ALPN-01")?;
            let domain = challenge.identifier().to_string();
            let proof = challenge_certificate(&domain, &challenge.key_authorization())?;
            resolver.add_challenge(domain, proof);
            challenge.set_ready().await?;
        }
        let status = order.poll_ready(&POLLING).await;
        if !matches!(status, Ok(OrderStatus::Ready)) {
            let why = refusal(&mut order).await.or(status.err().map(|error| error.to_string()));
            bail!(
                "{}; port {} of each domain must lead to the http port, with no proxy that ends TLS",
                why.as_deref().unwrap_or("the validation failed"),
                AcmeConfig::PORT
            );
        }
        let key = order.finalize().await?;
        Ok(order.poll_certificate(&POLLING).await? + "\n" + &key)
    }

    async fn new_order(&self) -> Result<Order> {
        let identifiers = Vec::from_iter(self.config.domains.iter().cloned().map(Identifier::Dns));
        let new = NewOrder::new(&identifiers);
        if let Some(account) = self.stored_account().await? {
            match account.new_order(&new).await {
                Err(Error::Api(problem)) if problem.r#type.as_deref() == Some(NO_SUCH_ACCOUNT) => {
                    tracing::warn!("acme: the authority no longer knows the account");
                }
                order => return Ok(order?),
            }
        }
        Ok(self.register().await?.new_order(&new).await?)
    }

    async fn stored_account(&self) -> Result<Option<Account>> {
        let stored = self.account.read(|json| Ok(serde_json::from_slice(json)?))?;
        let Some(credentials) = stored else { return Ok(None) };
        let account = self.account_builder().from_credentials(credentials).await?;
        // It may have changed since the account was made.
        if let Some(contact) = &self.config.contact
            && let Err(error) = account.update_contacts(&[contact]).await
        {
            tracing::warn!("acme: cannot set the account's contact: {error}");
        }
        Ok(Some(account))
    }

    async fn register(&self) -> Result<Account> {
        let new = NewAccount {
            contact: &Vec::from_iter(self.config.contact.as_deref()),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) =
            self.account_builder().create(&new, self.config.directory.clone(), None).await?;
        self.account.write(&serde_json::to_vec(&credentials)?)?;
        tracing::info!("acme: made the account {}", account.id());
        Ok(account)
    }

    fn account_builder(&self) -> AccountBuilder {
        Account::builder_with_http(Box::new(self.client.clone()))
    }
}

/// What the authority says of a challenge that failed. The order itself seldom says.
async fn refusal(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let challenges = &authorization.refresh().await.ok()?.challenges;
        if let Some(problem) = challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return Some(problem.to_string());
        }
    }
    None
}

/// RFC 8737 section 3.
fn challenge_certificate(domain: &str, authorization: &KeyAuthorization) -> Result<CertifiedKey> {
    let mut params = CertificateParams::new([domain.to_owned()])?;
    params.custom_extensions =
        vec![CustomExtension::new_acme_identifier(authorization.digest().as_ref())];
    let key = KeyPair::generate()?;
    let signer = any_ecdsa_type(&PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    Ok(CertifiedKey::new(vec![params.self_signed(&key)?.into()], signer))
}
