//! Has the kernel sort what comes to a shared port: what is urgent to one set of sockets, and reports
//! and checks to a second.

use std::io;
use std::net::UdpSocket;

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_K, BPF_LD,
    BPF_MISC, BPF_MOD, BPF_MUL, BPF_RET, BPF_RSH, BPF_TAX, BPF_TXA, BPF_W, BPF_X, BPF_XOR,
    SKF_NET_OFF, sock_filter,
};

use super::set_option;

const PADDING: u32 = 0x2000;

/// Spreads neighbouring addresses and ports over all values (Fibonacci hashing).
const GOLDEN_RATIO: u32 = 0x9E37_79B1;

/// Sorts for the port of `socket`, which has `count` sockets so far. Those take RTP, DTLS, and RTCP that
/// starts with a request. The next `count` to be bound take STUN, and RTCP that starts with a report or
/// with transport-wide feedback. Within each set, a peer always reaches the same socket.
pub(crate) fn steer(socket: &UdpSocket, count: usize) -> io::Result<()> {
    // From the start of the IP header: the end of the source address, and the source port.
    let (address, port) = if socket.local_addr()?.is_ipv4() { (12, 20) } else { (20, 40) };
    let jump = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let (step, count) = (|code, k| jump(code, k, 0, 0), count as u32);
    let mut program = [
        // X = the peer's place in a set.
        step(BPF_LD | BPF_W | BPF_ABS, (SKF_NET_OFF + address) as u32),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_H | BPF_ABS, (SKF_NET_OFF + port) as u32),
        step(BPF_ALU | BPF_XOR | BPF_X, 0),
        step(BPF_ALU | BPF_MUL | BPF_K, GOLDEN_RATIO),
        step(BPF_ALU | BPF_RSH | BPF_K, 16),
        step(BPF_ALU | BPF_MOD | BPF_K, count),
        step(BPF_MISC | BPF_TAX, 0),
        // By the first two bytes: STUN (RFC 7983), transport-wide feedback, and types 200 and 201.
        step(BPF_LD | BPF_H | BPF_ABS, 0),
        jump(BPF_JMP | BPF_JGT | BPF_K, 0x03FF, 0, 6),
        step(BPF_ALU | BPF_AND | BPF_K, !PADDING),
        jump(BPF_JMP | BPF_JEQ | BPF_K, 0x8FCD, 4, 0),
        step(BPF_ALU | BPF_AND | BPF_K, 0xC0FE),
        jump(BPF_JMP | BPF_JEQ | BPF_K, 0x80C8, 2, 0),
        step(BPF_MISC | BPF_TXA, 0),
        step(BPF_RET | BPF_A, 0),
        step(BPF_MISC | BPF_TXA, 0),
        step(BPF_ALU | BPF_ADD | BPF_K, count),
        step(BPF_RET | BPF_A, 0),
    ];
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, program)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::bind_shared;
    use super::*;

    #[test]
    fn each_kind_of_datagram_reaches_its_set_and_peers_are_spread_within_it() {
        for host in ["127.0.0.1:0", "[::1]:0"] {
            let mut sockets = vec![bind_shared(host.parse().unwrap()).unwrap()];
            let address = sockets[0].local_addr().unwrap();
            sockets.push(bind_shared(address).unwrap());
            steer(&sockets[0], 2).unwrap();
            sockets.extend([(); 2].map(|()| bind_shared(address).unwrap()));
            let places = |peer: &UdpSocket| {
                let (rtp, dtls, nack) = ([0x90, 0xE0], [22, 0xFE], [0x81, 205]);
                let (stun, report, feedback) = ([0, 1], [0x81, 201], [0xAF, 205]);
                [rtp, dtls, nack, stun, report, feedback].map(|datagram| {
                    peer.send_to(&datagram, address).unwrap();
                    (0..4).cycle().find(|i| sockets[*i].recv(&mut [0; 2]).is_ok()).unwrap()
                })
            };
            let peers = [(); 64].map(|()| UdpSocket::bind(host).unwrap());
            let seen = BTreeSet::from_iter(peers.iter().map(places));
            assert_eq!(seen, [[0, 0, 0, 2, 2, 2], [1, 1, 1, 3, 3, 3]].into());
        }
    }
}
