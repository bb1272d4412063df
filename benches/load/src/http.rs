//! One kept-alive HTTP connection to the host's port `http`.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::Range;

use crate::{loopback, option};

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect() -> Self {
        let stream = TcpStream::connect(loopback(option("http"))).expect("the host is listening");
        stream.set_nodelay(true).expect("a TCP socket");
        Self(BufReader::new(stream))
    }

    /// Sets counter `n % 100` of an outstation to `n`, for each number.
    pub fn count(&mut self, outstation: u64, numbers: Range<u64>) {
        let mut body = String::new();
        for n in numbers {
            let before = if body.is_empty() { '[' } else { ',' };
            let _ = write!(
                body,
                r#"{before}{{"type":"counter","index":{},"value":{n}}}"#,
                n % 100
            );
        }
        self.request(
            &format!("POST /api/v1/outstations/o{outstation}/points"),
            &(body + "]"),
        );
    }

    /// Returns the length of the response's body.
    pub fn request(&mut self, target: &str, body: &str) -> u64 {
        let headers = format!(
            "Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {}",
            body.len()
        );
        self.0
            .get_mut()
            .write_all(format!("{target} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes())
            .expect("it is sent");
        let head: Vec<_> = self
            .0
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        assert!(
            head.first()
                .is_some_and(|status| status.starts_with("HTTP/1.1 20")),
            "{head:?}"
        );
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
            .unwrap_or(0);
        std::io::copy(&mut self.0.by_ref().take(length), &mut std::io::sink())
            .expect("the body arrives")
    }
}
