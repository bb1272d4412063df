//! One Modbus line: opens it when needed, and checks every reply against its request.

use std::io;
use std::pin::Pin;
use std::task::{Context as TaskContext, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_modbus::client::{Client, Context, rtu, tcp};
use tokio_modbus::slave::{Slave, SlaveContext};
use tokio_modbus::{ExceptionCode, Request, Response};

use super::Area;
use super::blocks::Block;
use crate::protocol::app::Status;
use crate::sources::ModbusDevice;
use crate::wires::{Dial, Dialer, Stream};

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the device refused: {0}")]
    Refused(ExceptionCode),
    #[error("no reply")]
    Timeout,
    #[error("a reply does not match its request")]
    BadReply,
    #[error("{0}")]
    Link(#[from] io::Error),
}

impl Fault {
    /// The status of a control that met this fault.
    pub fn status(&self) -> Status {
        match self {
            Self::Refused(ExceptionCode::IllegalFunction | ExceptionCode::IllegalDataAddress) => Status::NOT_SUPPORTED,
            Self::Refused(ExceptionCode::IllegalDataValue) => Status::OUT_OF_RANGE,
            Self::Refused(ExceptionCode::ServerDeviceBusy) => Status::ALREADY_ACTIVE,
            Self::Refused(ExceptionCode::ServerDeviceFailure | ExceptionCode::MemoryParityError) => {
                Status::HARDWARE_ERROR
            }
            Self::Timeout => Status::TIMEOUT,
            _ => Status::DOWNSTREAM_FAIL,
        }
    }
}

pub struct Connection<'a> {
    dial: &'a Dial,
    context: Option<Context>,
}

impl<'a> Connection<'a> {
    pub fn new(dial: &'a Dial) -> Self {
        Self { dial, context: None }
    }

    pub async fn open(&mut self, device: &ModbusDevice) -> Result<&mut Context, Fault> {
        let context = match self.context.take() {
            Some(context) => context,
            None => {
                let (stream, _) = Dialer { dial: self.dial, timeout: device.timeout }.open().await?;
                if device.rtu { rtu::attach(Transport(stream)) } else { tcp::attach(Transport(stream)) }
            }
        };
        Ok(self.context.insert(context))
    }

    /// One word for each address of the block.
    pub async fn read(&mut self, device: &ModbusDevice, block: &Block) -> Result<Vec<u16>, Fault> {
        let (start, count) = (block.start(), block.count());
        let request = match block.area {
            Area::Coil => Request::ReadCoils(start, count),
            Area::Discrete => Request::ReadDiscreteInputs(start, count),
            Area::Holding => Request::ReadHoldingRegisters(start, count),
            Area::Input => Request::ReadInputRegisters(start, count),
        };
        let count = usize::from(count);
        let octets = if block.area.is_bits() { count.div_ceil(8) } else { 2 * count };
        let checked = |response| match response {
            Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) if bits.len() == 8 * octets => {
                Some(bits.into_iter().map(u16::from).collect())
            }
            Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) if words.len() == count => {
                Some(words)
            }
            _ => None,
        };
        self.call(device, request, octets, checked).await
    }

    pub async fn write(&mut self, device: &ModbusDevice, area: Area, address: u16, words: &[u16]) -> Result<(), Fault> {
        let (request, echo) = match (area, words) {
            (Area::Coil, &[bit]) => {
                (Request::WriteSingleCoil(address, bit != 0), Response::WriteSingleCoil(address, bit != 0))
            }
            (_, &[word]) => (Request::WriteSingleRegister(address, word), Response::WriteSingleRegister(address, word)),
            _ => (
                Request::WriteMultipleRegisters(address, words.into()),
                Response::WriteMultipleRegisters(address, words.len() as u16),
            ),
        };
        self.call(device, request, 2 * words.len(), |response| (response == echo).then_some(())).await
    }

    async fn call<T>(
        &mut self,
        device: &ModbusDevice,
        request: Request<'_>,
        octets: usize,
        checked: impl FnOnce(Response) -> Option<T>,
    ) -> Result<T, Fault> {
        let mut patience = device.timeout;
        if let Some(serial) = self.dial.serial() {
            // RTU frames are told apart by three and a half characters of silence.
            tokio::time::sleep(serial.wire_time(4).max(serial.reply_delay).max(Duration::from_millis(2))).await;
            patience += serial.wire_time(16 + octets);
        }
        let context = self.open(device).await?;
        context.set_slave(Slave(device.unit));
        let result = match tokio::time::timeout(patience, context.call(request)).await {
            Ok(Ok(Ok(response))) => checked(response).ok_or(Fault::BadReply),
            Ok(Ok(Err(exception))) => return Err(Fault::Refused(exception)),
            Ok(Err(tokio_modbus::Error::Transport(error)))
                if !matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof) =>
            {
                Err(error.into())
            }
            Ok(Err(_)) => Err(Fault::BadReply),
            Err(_) => Err(Fault::Timeout),
        };
        // Starting afresh keeps a late or broken reply from being taken for the next one.
        self.context.take_if(|_| result.is_err());
        result
    }
}

/// A stream as the Modbus library wants it, whose end is an error that says so.
struct Transport(Stream);

impl std::fmt::Debug for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Transport")
    }
}

impl AsyncRead for Transport {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        std::task::ready!(Pin::new(&mut self.0).poll_read(cx, buffer))?;
        let closed = || io::Error::new(io::ErrorKind::ConnectionAborted, "the device closed the connection");
        Poll::Ready(if buffer.filled().len() == before { Err(closed()) } else { Ok(()) })
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
