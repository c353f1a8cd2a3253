//! SIP over UDP.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;

use super::Intake;
use super::flow::{Flow, PING, PONG};
use crate::message::read::MAX_MESSAGE;
use crate::metrics::Dropped;

/// Room for a few thousand messages, so that a burst of calls or of a scanner's requests loses none.
const BUFFER_BYTES: usize = 4 << 20;

/// Reads the socket from now on, and returns it to send from.
pub(super) fn serve(socket: UdpSocket, intake: Intake) -> io::Result<Arc<UdpSocket>> {
    socket.set_nonblocking(true)?;
    // The kernel cuts it to `net.core.rmem_max`.
    _ = socket2::SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES);
    let (reader, socket) =
        (tokio::net::UdpSocket::from_std(socket.try_clone()?)?, Arc::new(socket));
    let sender = socket.clone();
    tokio::spawn(async move {
        let mut buffer = vec![0; MAX_MESSAGE + 1];
        loop {
            let Ok((length, source)) = reader.recv_from(&mut buffer).await else { continue };
            let flow = Flow::of_datagrams(sender.clone(), source);
            match &buffer[..length] {
                _ if !intake.gate.hears(source.ip()) => {
                    intake.metrics.count_drops(Dropped::NotAllowed, 1)
                }
                PING => flow.send(PONG.into()),
                // Other keep-alives are blank, or four zeros.
                bytes if bytes.iter().all(|byte| *byte <= b' ') => {}
                bytes => intake.take(bytes, flow).await,
            }
        }
    });
    Ok(socket)
}
