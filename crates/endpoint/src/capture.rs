//! Reads and writes the UDP datagrams of pcap files.

use std::time::Duration;

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter};
use trestle_wire::{Ssrc, rtp};

pub use pcap_file::PcapError;

/// One UDP payload, and when it was seen after the first.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Captured {
    pub at: Duration,
    pub bytes: Vec<u8>,
}

/// The datagrams of a capture of Ethernet frames or raw IP packets.
pub fn read(file: &[u8]) -> Result<Vec<Captured>, PcapError> {
    let mut reader = PcapReader::new(file)?;
    let ethernet = reader.header().datalink == DataLink::ETHERNET;
    let (mut datagrams, mut start) = (Vec::new(), None);
    while let Some(packet) = reader.next_packet().transpose()? {
        let slice = if ethernet { SlicedPacket::from_ethernet } else { SlicedPacket::from_ip };
        if let Ok(Some(TransportSlice::Udp(udp))) =
            slice(&packet.data).map(|sliced| sliced.transport)
        {
            let at = packet.timestamp.saturating_sub(*start.get_or_insert(packet.timestamp));
            datagrams.push(Captured { at, bytes: udp.payload().to_vec() });
        }
    }
    Ok(datagrams)
}

/// The RTP packets of one payload type, for each SSRC in the order in which they first appear.
pub fn streams(datagrams: &[Captured], payload_type: u8) -> Vec<(Ssrc, Vec<Captured>)> {
    let mut streams: Vec<(Ssrc, Vec<Captured>)> = Vec::new();
    for datagram in datagrams.iter().filter(|datagram| !rtp::is_rtcp(&datagram.bytes)) {
        let Ok(rtp::Packet { header, .. }) = rtp::Packet::parse(&datagram.bytes) else { continue };
        match streams.iter_mut().find(|(ssrc, _)| *ssrc == header.ssrc) {
            _ if header.payload_type != payload_type => {}
            Some((_, packets)) => packets.push(datagram.clone()),
            None => streams.push((header.ssrc, vec![datagram.clone()])),
        }
    }
    streams
}

/// A capture of these datagrams, as if sent on loopback from and to `port`.
pub fn write(datagrams: &[Captured], port: u16) -> Result<Vec<u8>, PcapError> {
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(Vec::new(), header)?;
    for Captured { at, bytes } in datagrams {
        let mut packet = Vec::new();
        let builder = PacketBuilder::ipv4([127, 0, 0, 1], [127, 0, 0, 1], 64).udp(port, port);
        builder
            .write(&mut packet, bytes)
            .map_err(|_| PcapError::InvalidField("datagram too long"))?;
        writer.write_packet(&PcapPacket::new(*at, packet.len() as u32, &packet))?;
    }
    Ok(writer.into_writer())
}
