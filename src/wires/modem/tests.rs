//! Modem scripts, against a modem that says what each test gives it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::Instant;

use super::call::ModemCall;
use super::{CarrierDetect, Modem, Script, establish};

impl CarrierDetect for DuplexStream {
    fn has_carrier(&mut self) -> bool {
        false
    }
}

/// Runs the scripts against a modem that has said `replies`.
async fn call(
    init: &str,
    connect: &str,
    replies: &str,
) -> (io::Result<ModemCall<DuplexStream>>, DuplexStream) {
    let (port, mut modem) = tokio::io::duplex(1024);
    modem.write_all(replies.as_bytes()).await.unwrap();
    let scripts = Modem {
        init: Script::parse(init).unwrap(),
        connect: Script::parse(connect).unwrap(),
    };
    (establish(port, &scripts).await, modem)
}

const ANSWER: &str = r#"TIMEOUT 5 ABORT "NO CARRIER" ATA CONNECT"#;

#[tokio::test(start_paused = true)]
async fn the_scripts_run_in_order_and_the_call_ends_with_its_carrier() {
    let start = Instant::now();
    let (call, mut modem) = call(
        "ATZ OK PAUSE 2 \"\" RING",
        ANSWER,
        "\r\nOK\r\n\r\nRING\r\n\r\nCONNECT\x05\x64",
    )
    .await;
    assert_eq!(start.elapsed(), Duration::from_secs(2));
    let mut call = call.unwrap();
    let mut buffer = [0; 64];
    let length = modem.read(&mut buffer).await.unwrap();
    assert_eq!(&buffer[..length], b"ATZ\rATA\r");
    assert_eq!(call.read_u16().await.unwrap(), 0x0564);
    for part in ["\r\nNO CA", "RRIER\r\n"] {
        modem.write_all(part.as_bytes()).await.unwrap();
        assert_eq!(call.read(&mut buffer).await.unwrap(), part.len());
    }
    assert_eq!(
        call.read(&mut buffer).await.unwrap_err().kind(),
        ErrorKind::ConnectionAborted
    );
}

#[tokio::test(start_paused = true)]
async fn a_refusal_ends_the_script_at_once_and_silence_after_its_timeout() {
    for (replies, kind, seconds) in [
        ("\r\nNO CARRIER\r\n", ErrorKind::ConnectionRefused, 0),
        ("ATA\r", ErrorKind::TimedOut, 5),
    ] {
        let start = Instant::now();
        let error = call("", ANSWER, replies).await.0.err().unwrap();
        assert_eq!((error.kind(), start.elapsed().as_secs()), (kind, seconds));
    }
}

#[test]
fn a_script_that_cannot_run_is_refused_with_its_cause() {
    for (script, cause) in [
        ("ATA", "incomplete"),
        ("ABORT \"BUSY", "not closed"),
        ("TIMEOUT soon", "not a time"),
    ] {
        assert!(Script::parse(script).unwrap_err().contains(cause));
    }
}
