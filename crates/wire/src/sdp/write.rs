//! Writes a description, with CRLF line ends.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, Ipv4Addr};

use super::{Bandwidth, Crypto, Description, Direction, Format, Host, Media};
use crate::Ssrc;

macro_rules! line {
    ($f:expr, $($text:tt)*) => {{
        write!($f, $($text)*)?;
        $f.write_str("\r\n")?;
    }};
}

impl Display for Description {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let nowhere = Host::Ip(Ipv4Addr::UNSPECIFIED.into());
        let host = self.media.iter().find_map(|media| media.address.as_ref()).unwrap_or(&nowhere);
        line!(f, "v=0");
        line!(f, "o=- {} {} {host}", self.session_id, self.version);
        line!(f, "s=-");
        line!(f, "c={host}");
        write!(f, "{}", self.bandwidth)?;
        line!(f, "t=0 0");
        if self.ice_lite {
            line!(f, "a=ice-lite");
        }
        if !self.bundle.is_empty() {
            line!(f, "a=group:BUNDLE {}", self.bundle.join(" "));
        }

        self.media.iter().try_for_each(|media| media.fmt(f))
    }
}

impl Display for Media {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let numbers: Vec<String> =
            self.formats.iter().map(|format| format.payload_type.to_string()).collect();
        let numbers = numbers.join(" ");
        let list = [&numbers, &self.format_list].into_iter().find(|list| !list.is_empty());
        let list = list.map_or(self.any_format(), String::as_str);
        line!(f, "m={} {} {} {list}", self.media, self.port, self.protocol);
        if let Some(host) = &self.address {
            line!(f, "c={host}");
        }
        write!(f, "{}", self.bandwidth)?;
        if let Some(mid) = &self.mid {
            line!(f, "a=mid:{mid}");
        }
        if self.port == 0 {
            return Ok(());
        }
        // Floor control has no direction.
        if !self.is_bfcp() {
            line!(f, "a={}", self.direction.name());
        }
        match &self.rtcp {
            Some((port, Some(host))) => line!(f, "a=rtcp:{port} {host}"),
            Some((port, None)) => line!(f, "a=rtcp:{port}"),
            None => {}
        }
        let flags = [
            (self.rtcp_mux, "rtcp-mux"),
            (self.rtcp_rsize, "rtcp-rsize"),
            (self.receiver_rtt, "rtcp-xr:rcvr-rtt=all"),
        ];
        for (_, flag) in flags.into_iter().filter(|(set, _)| *set) {
            line!(f, "a={flag}");
        }
        self.write_security(f)?;
        if self.is_bfcp() {
            self.floor_control.fmt(f)?;
        }
        if let Some(msid) = &self.msid {
            line!(f, "a=msid:{msid}");
        }
        if let Some(content) = &self.content {
            line!(f, "a=content:{content}");
        }
        if let Some(label) = &self.label {
            line!(f, "a=label:{label}");
        }
        for (name, time) in [("ptime", self.ptime), ("maxptime", self.max_ptime)] {
            if let Some(time) = time {
                line!(f, "a={name}:{}", time.as_micros() as f64 / 1000.0);
            }
        }
        for map in &self.extensions {
            match map.direction {
                Direction::SendRecv => line!(f, "a=extmap:{} {}", map.id, map.uri),
                one_way => line!(f, "a=extmap:{}/{} {}", map.id, one_way.name(), map.uri),
            }
        }
        self.formats.iter().try_for_each(|format| format.fmt(f))?;
        for (way, rids) in [("send", &self.sent_rids), ("recv", &self.received_rids)] {
            for rid in rids {
                line!(f, "a=rid:{rid} {way}");
            }
            if !rids.is_empty() {
                line!(f, "a=simulcast:{way} {}", rids.join(";"));
            }
        }
        if !self.simulcast_group.is_empty() {
            let ssrcs: Vec<_> = self.simulcast_group.iter().map(Ssrc::to_string).collect();
            line!(f, "a=ssrc-group:SIM {}", ssrcs.join(" "));
        }
        for (stream, resends) in &self.resend_groups {
            line!(f, "a=ssrc-group:FID {stream} {resends}");
        }
        for (ssrc, cname) in &self.ssrcs {
            line!(f, "a=ssrc:{ssrc} cname:{cname}");
        }
        Ok(())
    }
}

impl Media {
    fn write_security(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if !self.ice.ufrag.is_empty() {
            line!(f, "a=ice-ufrag:{}", self.ice.ufrag);
            line!(f, "a=ice-pwd:{}", self.ice.password);
        }
        for candidate in &self.candidates {
            line!(f, "a=candidate:{candidate}");
        }
        if !self.candidates.is_empty() {
            line!(f, "a=end-of-candidates");
        }
        for fingerprint in &self.fingerprints {
            line!(f, "a=fingerprint:{fingerprint}");
        }
        if let Some(setup) = self.setup {
            line!(f, "a=setup:{}", setup.name());
        }
        for Crypto { tag, suite, parameters } in &self.crypto {
            line!(f, "a=crypto:{tag} {suite} {parameters}");
        }
        Ok(())
    }
}

impl Display for Format {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let number = self.payload_type;
        let channels = self.channels.map(|count| format!("/{count}")).unwrap_or_default();
        line!(f, "a=rtpmap:{number} {}/{}{channels}", self.name, self.clock_rate);
        if !self.parameters.is_empty() {
            line!(f, "a=fmtp:{number} {}", self.parameters);
        }
        for value in self.feedback.values() {
            line!(f, "a=rtcp-fb:{number} {value}");
        }
        Ok(())
    }
}

impl Display for Bandwidth {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let lines = [
            ("AS", self.application, 1000),
            ("TIAS", self.payload, 1),
            ("RS", self.rtcp_senders, 1),
            ("RR", self.rtcp_receivers, 1),
        ];
        for (name, rate, unit) in lines {
            if let Some(rate) = rate {
                line!(f, "b={name}:{}", rate.0 / unit);
            }
        }
        Ok(())
    }
}

impl Display for Host {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V4(ip)) => write!(f, "IN IP4 {ip}"),
            Self::Ip(IpAddr::V6(ip)) => write!(f, "IN IP6 {ip}"),
            Self::Name(name) => write!(f, "IN IP4 {name}"),
        }
    }
}
