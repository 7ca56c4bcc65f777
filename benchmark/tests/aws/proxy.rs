//! Stands between the SDK and moto: records every call, and gives the answers that moto cannot.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub region: String,
    form: String,
}

impl Call {
    /// A parameter's value, still percent-encoded.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.form
            .split('&')
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }

    pub(crate) fn action(&self) -> &str {
        self.get("Action").unwrap()
    }
}

#[derive(Clone)]
pub(crate) enum Reply {
    /// An HTTP status and one of EC2's error codes.
    Error(u16, &'static str),
    /// Status 400, an error code and EC2's message.
    Explained(&'static str, &'static str),
    /// The contents of a successful answer.
    Xml(&'static str),
    /// Moto does the work, and the connection breaks before its answer.
    Lost,
    /// Moto gets the call with the first text replaced by the second.
    Altered(&'static str, &'static str),
}

#[derive(Default)]
struct Shared {
    /// Region, action and reply. Each is used once.
    script: Vec<(String, String, Reply)>,
    calls: Vec<Call>,
}

pub(crate) struct Proxy {
    pub url: String,
    shared: Arc<Mutex<Shared>>,
}

impl Proxy {
    pub(crate) fn start(moto: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let proxy = Self {
            url,
            shared: Arc::default(),
        };
        let (shared, moto) = (proxy.shared.clone(), moto.to_owned());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (shared, moto) = (shared.clone(), moto.clone());
                thread::spawn(move || serve(client, &shared, &moto));
            }
        });
        proxy
    }

    pub(crate) fn script(&self, region: &str, action: &str, replies: &[Reply]) {
        let steps = replies
            .iter()
            .map(|reply| (region.into(), action.into(), reply.clone()));
        self.shared.lock().unwrap().script.extend(steps);
    }

    pub(crate) fn script_is_used_up(&self) -> bool {
        self.shared.lock().unwrap().script.is_empty()
    }

    pub(crate) fn calls(&self, action: &str) -> Vec<Call> {
        let calls = &self.shared.lock().unwrap().calls;
        calls
            .iter()
            .filter(|call| call.action().starts_with(action))
            .cloned()
            .collect()
    }
}

/// Lets moto answer a call, so that a later one can be scripted.
pub(crate) const PASS: Reply = Reply::Altered("", "");

fn serve(mut client: TcpStream, shared: &Mutex<Shared>, moto: &str) -> Option<()> {
    let mut reader = BufReader::new(&client);
    let head: Vec<String> = (&mut reader)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let header = |name| head.iter().find_map(|line| line.strip_prefix(name));
    let mut form = String::new();
    reader
        .take(header("content-length: ")?.parse().ok()?)
        .read_to_string(&mut form)
        .ok()?;
    let authorization = header("authorization: ")?;
    let call = Call {
        region: authorization.split('/').nth(2)?.into(),
        form,
    };
    let reply = {
        let mut shared = shared.lock().unwrap();
        shared.calls.push(call.clone());
        let step = shared
            .script
            .iter()
            .position(|step| step.0 == call.region && step.1 == call.action());
        step.map_or(PASS, |step| shared.script.remove(step).2)
    };
    let action = call.action();
    let error = |code, message| {
        format!(
            "<Response><Errors><Error><Code>{code}</Code><Message>{message}</Message></Error></Errors></Response>"
        )
    };
    let (status, body) = match reply {
        Reply::Error(status, code) => (status, error(code, "Scripted.")),
        Reply::Explained(code, message) => (400, error(code, message)),
        Reply::Xml(contents) => (
            200,
            format!("<{action}Response>{contents}</{action}Response>"),
        ),
        Reply::Altered(from, to) => forward(moto, authorization, &call.form.replace(from, to)),
        Reply::Lost => {
            forward(moto, authorization, &call.form);
            return None;
        }
    };
    let length = body.len();
    write!(
        client,
        "HTTP/1.1 {status} X\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{body}"
    )
    .ok()
}

/// One at a time, since moto's state has no locks.
fn forward(moto: &str, authorization: &str, form: &str) -> (u16, String) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap();
    let mut server = TcpStream::connect(moto).unwrap();
    let request = format!(
        "POST / HTTP/1.0\r\nhost: {moto}\r\nauthorization: {authorization}\r\ncontent-type: application/x-www-form-urlencoded\r\ncontent-length: {}\r\n\r\n{form}",
        form.len()
    );
    server.write_all(request.as_bytes()).unwrap();
    let answer = std::io::read_to_string(server).unwrap();
    (
        answer[9..12].parse().unwrap(),
        answer.split_once("\r\n\r\n").unwrap().1.into(),
    )
}
