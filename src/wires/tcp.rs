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

/// Room for a whole fleet's masters to reconnect at once.
const BACKLOG: i32 = 4096;
/// The pause after a failed accept. With no descriptors left, trying again at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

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
                return (
                    socket,
                    SocketAddr::new(address.ip().to_canonical(), address.port()),
                );
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                failed(error);
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// No Nagle delay, and the system's keep-alive beneath DNP3's own. A socket that refuses either still works.
pub fn tune(socket: &TcpStream) {
    let _ = socket.set_nodelay(true);
    let _ = SockRef::from(socket)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)));
}

/// Has the system end the connection once the peer has taken nothing for this long.
pub fn drop_if_stalled(socket: &TcpStream, patience: Duration) {
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(socket).set_tcp_user_timeout(Some(patience));
}

/// A stream, and a second way to write to it that does not keep it open.
pub fn share_writer(socket: TcpStream) -> (super::Stream, Weak<OwnedWriteHalf>) {
    let (reader, writer) = socket.into_split();
    let writer = Arc::new(writer);
    let second = Arc::downgrade(&writer);
    (
        Box::new(tokio::io::join(reader, SharedWriter(writer))),
        second,
    )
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
