//! TCP listeners, and the socket options of every connection.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::AsyncWrite;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::net::{TcpListener, TcpStream};

use super::stream::Stream;

/// Room for a whole fleet's masters to reconnect at once.
const BACKLOG: i32 = 4096;
/// The pause after a failed accept. With no descriptors left, trying again at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);
/// The silence after which the system starts its own keep-alive.
const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(120);

/// Binds at once, so that a taken port is known before anything starts.
pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// The next connection. Failures go to `failed`, and do not end the listener.
pub async fn accept(
    listener: &TcpListener,
    mut failed: impl FnMut(io::Error),
) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((socket, address)) => {
                tune(&socket);
                // A listener on both families gives an IPv4 peer as an IPv6 address.
                let ip = address.ip().to_canonical();
                return (socket, SocketAddr::new(ip, address.port()));
            }
            // The peer left while it waited, which is no fault of the listener.
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                failed(error);
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// No Nagle delay, and the system's keep-alive beneath DNP3's own. A socket that refuses either
/// still works.
pub fn tune(socket: &TcpStream) {
    let _ = socket.set_nodelay(true);
    let _ =
        SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE_IDLE));
}

/// Has the system end the connection once the peer has taken nothing for this long.
pub fn drop_if_stalled(socket: &TcpStream, patience: Duration) {
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(socket).set_tcp_user_timeout(Some(patience));
}

/// A stream, and a second way to write to it that does not keep it open.
pub fn share_writer(socket: TcpStream) -> (Stream, Weak<OwnedWriteHalf>) {
    let (reader, writer) = socket.into_split();
    let writer = Arc::new(writer);
    let second = Arc::downgrade(&writer);
    let stream = tokio::io::join(reader, SharedWriter(writer));
    (Box::new(stream), second)
}

struct SharedWriter(Arc<OwnedWriteHalf>);

impl AsyncWrite for SharedWriter {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let socket: &TcpStream = (*self.0).as_ref();
        loop {
            ready!(socket.poll_write_ready(cx))?;
            match socket.try_write(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
