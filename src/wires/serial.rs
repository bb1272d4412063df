//! Serial ports.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_serial::{SerialPort, SerialStream, StopBits};

use super::modem::CarrierDetect;
use super::spec::{Parity, Serial};

/// A port whose flush does nothing: the library's blocks the thread until the last bit has left.
pub struct SerialDevice(SerialStream);

pub fn open(spec: &Serial) -> io::Result<SerialDevice> {
    let parity = match spec.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if spec.stop_bits == 2 {
        StopBits::Two
    } else {
        StopBits::One
    };
    let settings = tokio_serial::new(spec.path.to_string_lossy(), spec.baud)
        .parity(parity)
        .stop_bits(stop_bits);
    let port = SerialStream::open(&settings)?;
    // Whatever arrived before the port was opened is stale, and might be a control.
    port.clear(tokio_serial::ClearBuffer::Input)?;
    if spec.rs485 {
        enable_rs485(&port).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("the port has no RS-485 mode: {error}"),
            )
        })?;
    }
    Ok(SerialDevice(port))
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn enable_rs485(port: &SerialStream) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    const ENABLED: u32 = 1;
    const RTS_ON_SEND: u32 = 2;
    let mut settings: [u32; 8] = [ENABLED | RTS_ON_SEND, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: no library wraps this ioctl. It reads and writes one `struct serial_rs485`, which is
    // eight 32-bit words with the flags first, and the descriptor stays open for the call.
    let result = unsafe { libc::ioctl(port.as_raw_fd(), libc::TIOCSRS485, settings.as_mut_ptr()) };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

#[cfg(not(target_os = "linux"))]
fn enable_rs485(_: &SerialStream) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

impl CarrierDetect for SerialDevice {
    fn has_carrier(&mut self) -> bool {
        self.0.read_carrier_detect().unwrap_or(false)
    }
}

impl AsyncRead for SerialDevice {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for SerialDevice {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
