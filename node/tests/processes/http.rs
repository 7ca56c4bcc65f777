//! Just enough of an HTTP client. HTTP/1.0 answers end with their connection.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use crate::cluster::PATIENCE;

pub(crate) struct Answer {
    pub status: u16,
    pub body: String,
}

impl Answer {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.body))
    }

    pub(crate) fn lines(&self) -> Vec<Value> {
        assert_eq!(self.status, 200, "{}", self.body);
        json_lines(&self.body)
    }
}

pub(crate) fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

pub(crate) fn open(address: &str, method: &str, path: &str, body: &[u8]) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let head = format!(
        "{method} {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), body].concat())?;
    Ok(stream)
}

pub(crate) fn request(address: &str, method: &str, path: &str, body: &[u8]) -> io::Result<Answer> {
    read_answer(open(address, method, path, body)?)
}

pub(crate) fn read_answer(stream: TcpStream) -> io::Result<Answer> {
    let (status, body) = read_bytes(stream)?;
    let body = String::from_utf8(body).map_err(io::Error::other)?;
    Ok(Answer { status, body })
}

/// The status and the body.
pub(crate) fn read_bytes(mut stream: TcpStream) -> io::Result<(u16, Vec<u8>)> {
    let mut head = Vec::new();
    stream.read_to_end(&mut head)?;
    let end = head.windows(4).position(|four| four == b"\r\n\r\n");
    let body = head.split_off(end.ok_or(io::ErrorKind::UnexpectedEof)? + 4);
    Ok((str::from_utf8(&head[9..12]).unwrap().parse().unwrap(), body))
}

/// The transactions of some lines of `/v1/blocks`, in order.
pub(crate) fn transactions_of(blocks: &[Value]) -> Vec<String> {
    let encoded = blocks
        .iter()
        .flat_map(|block| block["transactions"].as_array().unwrap());
    encoded
        .map(|text| String::from_utf8(STANDARD.decode(text.as_str().unwrap()).unwrap()).unwrap())
        .collect()
}
