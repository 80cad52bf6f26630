//! Just enough HTTP for loopback, written by hand so that tests can break it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::Visit;

/// The next request or response. For a response, `path` is the status.
pub fn read_visit(stream: &mut BufReader<TcpStream>) -> Option<Visit> {
    let mut lines = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let (method, path) = (first.split(' ').next()?.into(), first.split(' ').nth(1)?.into());
    let header = |line: String| {
        line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
    };
    let headers: std::collections::HashMap<_, _> = lines.filter_map(header).collect();
    let mut body = vec![0; headers.get("content-length").map_or(Some(0), |length| length.parse().ok())?];
    stream.read_exact(&mut body).ok().map(|()| Visit { method, path, headers, body })
}

pub fn read_body(stream: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    read_visit(stream).map(|visit| visit.body)
}

pub fn post(port: u16, request: &Value) -> Option<Value> {
    let (mut stream, body) = (TcpStream::connect(("127.0.0.1", port)).ok()?, request.to_string());
    let head = "POST / HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\ncontent-type: application/json";
    stream.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).ok()?;
    serde_json::from_slice(&read_body(&mut BufReader::new(stream))?).ok()
}

pub struct Response {
    pub status: u16,
    pub headers: std::collections::HashMap<String, String>,
    pub text: String,
    pub json: Value,
}

/// Sends a request in HTTP/1.1, and leaves the answer to be read or abandoned.
pub fn begin(server: &str, line: &str, headers: &[&str], body: &str) -> TcpStream {
    let host = server.trim_start_matches("http://");
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let length = body.len();
    let request =
        format!("{line} HTTP/1.1\r\nhost: {host}\r\n{headers}content-length: {length}\r\n\r\n{body}");
    let mut stream = TcpStream::connect(host).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// Asks in HTTP/1.0, whose answers end with the connection. `line` is a method and a target.
pub fn ask(server: &str, line: &str, headers: &[&str], body: &str) -> Response {
    let host = server.trim_start_matches("http://");
    let own_host = if headers.iter().any(|header| header.starts_with("host:")) {
        String::new()
    } else {
        format!("host: {host}\r\n")
    };
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let mut stream = TcpStream::connect(host).unwrap();
    stream
        .write_all(
            format!("{line} HTTP/1.0\r\n{own_host}{headers}content-length: {}\r\n\r\n{body}", body.len())
                .as_bytes(),
        )
        .unwrap();
    let mut stream = BufReader::new(stream);
    let Visit { path, headers, mut body, .. } = read_visit(&mut stream).unwrap();
    let _ = stream.read_to_end(&mut body);
    let text = String::from_utf8_lossy(&body).into_owned();
    Response {
        status: path.parse().unwrap(),
        headers,
        json: serde_json::from_str(&text).unwrap_or_default(),
        text,
    }
}

impl Response {
    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }
}
