//! The send batch keeps every datagram's bounds, however it groups them.

use std::os::fd::{AsFd, AsRawFd};

use trestle::socket::{Destination, ReceiveBatch, SendBatch, bind};

use crate::support::*;

#[test]
fn trains_arrive_as_the_datagrams_that_went_in() {
    let sizes = [[1200; 70].as_slice(), &[952, 953, 953, 400, 400, 1600, 1600, 7]].concat();
    // Without UDP checksums the kernel refuses trains, as some devices do.
    for refuses_trains in [false, true] {
        let [from, to] = [(); 2].map(|()| bind(([127, 0, 0, 1], 0).into()).unwrap());
        if refuses_trains {
            nix::sys::socket::setsockopt(&from, NoChecksums, &true).unwrap();
        }
        let destination =
            Destination { socket: from.as_raw_fd(), to: to.local_addr().unwrap(), from: None };
        let mut batch = SendBatch::new(1452);
        for (index, size) in sizes.iter().enumerate() {
            batch.push(destination, None, |bytes| bytes.extend(vec![index as u8; *size]));
        }
        let flushed = batch.flush(drop);
        assert_eq!((flushed.failed, flushed.calls > 1), (0, refuses_trains));

        let (mut inbox, mut received) = (ReceiveBatch::default(), Vec::new());
        eventually("all have come", || {
            received.extend(inbox.receive(to.as_fd()).map(|datagram| datagram.bytes.to_vec()));
            (received.len() >= sizes.len()).then_some(())
        });
        assert!(
            received
                .into_iter()
                .eq(sizes.iter().enumerate().map(|(index, size)| vec![index as u8; *size]))
        );
    }
}

#[test]
fn the_error_that_one_datagram_draws_costs_no_other() {
    let [from, to] = [(); 2].map(|()| bind(([127, 0, 0, 1], 0).into()).unwrap());
    nix::sys::socket::setsockopt(&from, nix::sys::socket::sockopt::Ipv4RecvErr, &true).unwrap();
    let (closed, mut batch) = (([127, 0, 0, 1], free_port()).into(), SendBatch::new(1452));
    for to in [closed, to.local_addr().unwrap()] {
        let destination = Destination { socket: from.as_raw_fd(), to, from: None };
        batch.push(destination, None, |bytes| bytes.push(1));
        assert_eq!(batch.flush(drop).failed, 0);
    }
    eventually("it has come", || to.recv(&mut [0]).ok());
}

use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};
sockopt_impl!(NoChecksums, Both, libc::SOL_SOCKET, libc::SO_NO_CHECK, bool);
