//! The values of `a=rtcp-fb` (RFC 4585 section 4.2, RFC 5104 section 7, RFC 9627 section 6).

use std::time::Duration;

use crate::rtcp::H271;

/// The feedback that one side supports. Values that the bridge does not know are left out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[allow(missing_docs, reason = "each flag is the value of its name")]
pub struct FeedbackSet {
    pub nack: bool,
    pub pli: bool,
    pub sli: bool,
    pub ack_rpsi: bool,
    pub nack_rpsi: bool,
    pub fir: bool,
    pub lrr: bool,
    pub tstr: bool,
    pub tmmbr: bool,
    /// The session's maximum packet rate, from `ccm tmmbr smaxpr=`.
    pub smaxpr: Option<u64>,
    /// One bit for each [`H271`] type, from `ccm vbcm`.
    pub vbcm: u8,
    pub remb: bool,
    pub transport_cc: bool,
    /// The least time between regular reports.
    pub trr_int: Option<Duration>,
}

impl FeedbackSet {
    /// Whether RPSI is supported in either sense.
    pub fn rpsi(&self) -> bool {
        self.ack_rpsi || self.nack_rpsi
    }

    /// Whether VBCM may carry this message type.
    pub fn carries(&self, kind: H271) -> bool {
        self.vbcm >> kind as u8 & 1 == 1
    }

    /// Adds the text after the payload type of one line. Fails on a number that is not one.
    ///
    /// Room systems put several values on a line, as in `ccm fir tmmbr`.
    pub fn add(&mut self, value: &str) -> Result<(), &'static str> {
        let value = value.to_ascii_lowercase();
        let words: Vec<&str> = value.split_whitespace().collect();
        match words[..] {
            ["nack"] => self.nack = true,
            ["transport-cc"] => self.transport_cc = true,
            ["goog-remb"] => self.remb = true,
            ["trr-int", millis] => {
                let millis: u32 = millis.parse().map_err(|_| "trr-int takes milliseconds")?;
                self.trr_int = Some(Duration::from_millis(millis.into()));
            }
            ["ack", ref rest @ ..] => self.ack_rpsi |= rest.contains(&"rpsi"),
            ["nack", ref rest @ ..] => {
                self.pli |= rest.contains(&"pli");
                self.sli |= rest.contains(&"sli");
                self.nack_rpsi |= rest.contains(&"rpsi");
            }
            ["ccm", ref rest @ ..] => self.add_ccm(rest)?,
            _ => {}
        }
        Ok(())
    }

    /// Adds what `later` holds. Where both have a number, that of `later` stands.
    pub(super) fn merge(&mut self, later: Self) {
        *self = Self {
            nack: self.nack | later.nack,
            pli: self.pli | later.pli,
            sli: self.sli | later.sli,
            nack_rpsi: self.nack_rpsi | later.nack_rpsi,
            ack_rpsi: self.ack_rpsi | later.ack_rpsi,
            fir: self.fir | later.fir,
            lrr: self.lrr | later.lrr,
            tstr: self.tstr | later.tstr,
            tmmbr: self.tmmbr | later.tmmbr,
            vbcm: self.vbcm | later.vbcm,
            remb: self.remb | later.remb,
            transport_cc: self.transport_cc | later.transport_cc,
            smaxpr: later.smaxpr.or(self.smaxpr),
            trr_int: later.trr_int.or(self.trr_int),
        };
    }

    fn add_ccm(&mut self, words: &[&str]) -> Result<(), &'static str> {
        self.fir |= words.contains(&"fir");
        self.lrr |= words.contains(&"lrr");
        self.tstr |= words.contains(&"tstr");
        if words.contains(&"tmmbr") {
            self.tmmbr = true;
            if let Some(rate) = words.iter().find_map(|word| word.strip_prefix("smaxpr=")) {
                self.smaxpr = Some(rate.parse().map_err(|_| "smaxpr takes packets a second")?);
            }
        }
        let after_vbcm = words.iter().skip_while(|word| **word != "vbcm").skip(1);
        for kind in after_vbcm.map_while(|word| word.parse().ok()).filter_map(H271::from_number) {
            self.vbcm |= 1 << kind as u8;
        }
        Ok(())
    }

    /// One value for each line to write.
    pub fn values(&self) -> Vec<String> {
        let flags = [
            (self.nack, "nack"),
            (self.pli, "nack pli"),
            (self.sli, "nack sli"),
            (self.nack_rpsi, "nack rpsi"),
            (self.ack_rpsi, "ack rpsi"),
            (self.fir, "ccm fir"),
            (self.lrr, "ccm lrr"),
            (self.tstr, "ccm tstr"),
            (self.tmmbr && self.smaxpr.is_none(), "ccm tmmbr"),
            (self.remb, "goog-remb"),
            (self.transport_cc, "transport-cc"),
        ];
        let mut values: Vec<String> =
            flags.into_iter().filter(|(set, _)| *set).map(|(_, text)| text.to_owned()).collect();
        values.extend(self.smaxpr.map(|rate| format!("ccm tmmbr smaxpr={rate}")));
        if self.vbcm != 0 {
            let kinds = H271::ALL.into_iter().filter(|kind| self.carries(*kind));
            values.push(kinds.fold("ccm vbcm".into(), |text, k| format!("{text} {}", k as u8)));
        }
        values.extend(self.trr_int.map(|gap| format!("trr-int {}", gap.as_millis())));
        values
    }
}
