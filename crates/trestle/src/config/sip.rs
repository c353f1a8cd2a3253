//! The options of SIP.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use ipnet::IpNet;
use trestle_sip::{DialPattern, Registration, SipUri};

use super::tls::read_roots;
use super::values::{self, List};

#[derive(Clone, Default, Args)]
#[command(next_help_heading = "SIP")]
pub(super) struct SipOptions {
    /// Where to take SIP calls, by UDP and TCP [default: nowhere, or with --demo a free port of loopback]
    #[arg(long, env = "TRESTLE_SIP", value_name = "ADDRESS", value_parser = values::address)]
    sip: Option<SocketAddr>,
    /// Where to take them by TLS, with the certificate of --https, --acme or --tls-cert
    #[arg(long, env = "TRESTLE_SIP_TLS", value_name = "ADDRESS", value_parser = values::address)]
    sip_tls: Option<SocketAddr>,
    /// Who may call; 0.0.0.0/0 is everyone [default: loopback]
    #[arg(long, env = "TRESTLE_SIP_ALLOW", value_name = "ADDRESS[/BITS]", num_args = 1.., value_parser = values::networks)]
    sip_allow: Option<Vec<List<IpNet>>>,
    /// Take a call's unencrypted media from any host, and not only from that of its signalling or its SDP
    #[arg(long, env = "TRESTLE_SIP_LATCH_ANY", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = values::SWITCH)]
    sip_latch_any: Option<bool>,
    /// The most TCP and TLS connections that carry no call [default: 4096]
    #[arg(long, env = "TRESTLE_SIP_MAX_CONNECTIONS", value_name = "N", value_parser = values::count::<u32>)]
    sip_max_connections: Option<u32>,
    /// What a host may dial, as in *@example.com or *@192.0.2.0/24 [default: nothing]
    #[arg(long, env = "TRESTLE_SIP_DIAL_ALLOW", value_name = "PATTERN", num_args = 1.., value_parser = values::all_parsed::<DialPattern>)]
    sip_dial_allow: Option<Vec<List<DialPattern>>>,
    /// The calls that the hosts of one conference may dial in a minute [default: 10]
    #[arg(long, env = "TRESTLE_SIP_DIAL_RATE", value_name = "N", value_parser = values::count::<u32>)]
    sip_dial_rate: Option<u32>,
    /// The calls that they may have at once [default: 10]
    #[arg(long, env = "TRESTLE_SIP_DIAL_CALLS", value_name = "N", value_parser = values::count::<u32>)]
    sip_dial_calls: Option<u32>,
    /// The outbound proxy of all calls and registrations, as in sip:pbx.example.com;transport=tls
    #[arg(long, env = "TRESTLE_SIP_PROXY", value_name = "URI", value_parser = values::parsed::<SipUri>)]
    sip_proxy: Option<SipUri>,
    /// The user that the proxy knows, which goes with TRESTLE_SIP_PASSWORD
    #[arg(long, env = "TRESTLE_SIP_USERNAME", value_name = "NAME", value_parser = values::text)]
    sip_username: Option<String>,
    /// The one realm that is given the password [default: the proxy's or registrar's, as it shows]
    #[arg(long, env = "TRESTLE_SIP_REALM", value_name = "REALM", value_parser = values::text)]
    sip_realm: Option<String>,
    /// Register a conference with a PBX, with TRESTLE_SIP_PASSWORD, as in weekly=sip:700@pbx.example.com
    #[arg(long, env = "TRESTLE_SIP_REGISTER", value_name = "CONFERENCE=URI", num_args = 1.., hide_env_values = true, value_parser = values::all_parsed::<Registration>)]
    sip_register: Option<Vec<List<Registration>>>,
    /// Certificates in PEM that SIP peers are verified by, besides the system's authorities
    #[arg(long, env = "TRESTLE_SIP_TLS_CA", value_name = "FILE", value_parser = values::path)]
    sip_tls_ca: Option<PathBuf>,
}

impl SipOptions {
    /// With these as the flags. The certificate is for whoever starts it to add.
    pub(super) fn merge(
        self,
        file: Self,
        password: Option<String>,
        bridge: &trestle_service::Config,
        demo: bool,
    ) -> Result<trestle_sip::Config> {
        let mut sip = trestle_sip::Config::default();
        sip.address = self.sip.or(file.sip).or(demo.then_some((Ipv4Addr::LOCALHOST, 0).into()));
        sip.tls_address = self.sip_tls.or(file.sip_tls);
        sip.allow = self.sip_allow.or(file.sip_allow).map_or(sip.allow, |lists| lists.concat());
        sip.latch_anywhere =
            self.sip_latch_any.or(file.sip_latch_any).unwrap_or(sip.latch_anywhere);
        sip.max_connections =
            self.sip_max_connections.or(file.sip_max_connections).unwrap_or(sip.max_connections);
        sip.dial_allow = self.sip_dial_allow.or(file.sip_dial_allow).unwrap_or_default().concat();
        sip.dial_rate = self.sip_dial_rate.or(file.sip_dial_rate).unwrap_or(sip.dial_rate);
        sip.dial_calls = self.sip_dial_calls.or(file.sip_dial_calls).unwrap_or(sip.dial_calls);
        sip.proxy = self.sip_proxy.or(file.sip_proxy);
        (sip.username, sip.password) = (self.sip_username.or(file.sip_username), password);
        sip.realm = self.sip_realm.or(file.sip_realm);
        sip.registrations = self.sip_register.or(file.sip_register).unwrap_or_default().concat();
        sip.roots = self
            .sip_tls_ca
            .or(file.sip_tls_ca)
            .map(|path| read_roots("sip_tls_ca", &path))
            .transpose()?
            .unwrap_or_default();
        sip.public_ips.clone_from(&bridge.public_ips);
        // The rest is left for the legs of the REST API.
        let pairs = bridge.rtp_ports.pair_count();
        sip.max_port_pairs = pairs - pairs / 10;

        let is_on = sip.address.or(sip.tls_address).is_some();
        ensure!(is_on || sip.registrations.is_empty(), "sip_register needs sip or sip_tls");
        ensure!(sip.max_connections > 0, "sip_max_connections is 0; give at least 1");
        ensure!(
            sip.username.is_none() || sip.proxy.is_some(),
            "sip_username is for sip_proxy; a registration has its user in its URI"
        );
        ensure!(
            sip.username.is_none() || sip.password.is_some(),
            "sip_username needs sip_password"
        );
        Ok(sip)
    }
}
