//! Who gets a session, and what the others are told.

use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use super::*;
use crate::identity::Identity;
use crate::tls::Tls;

/// Claims a validator's key, but signs with an outsider's.
fn impostor(validator: u32) -> Endpoint {
    let mut endpoint = endpoint(validator);
    endpoint.identity = Identity::with(
        &keys(validator).public(),
        &keys(9),
        vec![TLS13_AES_128_GCM_SHA256],
    )
    .unwrap();
    endpoint
}

#[tokio::test]
async fn a_primary_and_its_workers_share_a_key_and_differ_by_role() {
    let address = free_address();
    let worker = |id| Peer {
        id: 10 + id,
        role: Role::Worker(id),
        ..peer(0, None)
    };
    let mut primary = Node::listen(config(0, vec![worker(0), worker(1)]), address).await;
    let mut workers = Vec::new();
    for id in [1, 0] {
        let mut worker = Node::start(LinkConfig {
            role: Role::Worker(id),
            ..config(0, vec![peer(0, Some(address))])
        });
        worker.expect(Event::Connected(0)).await;
        worker.links.send(0, "digest".into());
        primary.expect(Event::Connected(10 + id)).await;
        primary.expect(Event::Frame(10 + id, "digest".into())).await;
        workers.push(worker);
    }
}

#[tokio::test]
async fn an_outsider_or_a_member_in_another_role_is_refused() {
    let (hub, address) = Node::hub().await;
    let worker = Endpoint::new(&keys(1), Role::Worker(0), agreement(&Settings::default())).unwrap();
    for caller in [endpoint(9), worker] {
        assert!(
            call(&caller, address)
                .await
                .err()
                .unwrap()
                .contains("does not expect our key and role")
        );
    }
    warned(&format!(
        "the primary of {} is not in the committee",
        keys(9).public()
    ))
    .await;
    assert_eq!(hub.stats().rejected_handshakes, 2);
    assert!(hub.events.is_empty());
}

#[tokio::test]
async fn a_caller_must_hold_the_key_that_it_claims() {
    let (hub, address) = Node::hub().await;
    assert!(call(&impostor(1), address).await.is_err());
    warned("BadSignature").await;
    assert_eq!(hub.stats().rejected_handshakes, 1);
    assert!(hub.events.is_empty());
}

#[tokio::test]
async fn a_listener_must_hold_the_key_that_it_claims() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let answer = async {
        let stream = listener.accept().await.unwrap().0;
        impostor(0)
            .answer(stream, |_, _| Some(()), &mut None)
            .await
            .is_ok()
    };
    let caller = endpoint(1);
    let (called, answered) = tokio::join!(call(&caller, listener.local_addr().unwrap()), answer);
    assert!(called.err().unwrap().contains("BadSignature") && !answered);
}

#[tokio::test]
async fn a_dialler_says_whom_it_found_at_a_wrong_address() {
    let (_hub, address) = Node::hub().await;
    let worker = Peer {
        role: Role::Worker(0),
        ..peer(0, Some(address))
    };
    let member = Node::start(config(1, vec![peer(3, Some(address)), worker]));
    warned(&format!("the node there has the key {}", keys(0).public())).await;
    warned("the node there is that validator's primary").await;
    assert!(member.events.is_empty());
}

#[tokio::test]
async fn both_sides_name_the_parameter_that_differs() {
    let (hub, address) = Node::hub().await;
    let agreement = agreement(&Settings {
        mrv_window: Some(7),
        ..Settings::default()
    });
    let member = Node::start(LinkConfig {
        agreement,
        ..config(1, vec![peer(0, Some(address))])
    });
    warned("mrv_window is 50 here but 7 there").await;
    warned("mrv_window is 7 here but 50 there").await;
    eventually(|| hub.stats().rejected_handshakes >= 3).await;
    assert_eq!(log().matches("WARN").count(), 2);
    assert!(hub.events.is_empty() && member.events.is_empty());
}

#[tokio::test]
async fn a_bad_hello_is_refused_with_its_cause() {
    let (hub, address) = Node::hub().await;
    for (hello, cause) in [
        (
            framed(&[0, 0, 0, 2]),
            "the protocol version is 3 here but 2 there",
        ),
        (framed(&[0, 0, 0, 3, 0]), "its hello is malformed"),
        (framed(b"\0\0\0\x03\0\0\0\0\0\0junk"), "is damaged"),
        (vec![0, 2, 0, 1], "its hello of 131073 B is over the limit"),
    ] {
        let tls = Tls::client(&endpoint(1).identity).unwrap();
        let mut channel = Channel::new(TcpStream::connect(address).await.unwrap(), tls).unwrap();
        channel
            .until(|channel| channel.tls.proven_key())
            .await
            .unwrap();
        channel.send(&hello).await.unwrap();
        closed(&mut channel.stream).await;
        eventually(|| log().contains(cause)).await;
    }
    assert_eq!(hub.stats().rejected_handshakes, 4);
    assert!(hub.events.is_empty());
}

#[tokio::test]
async fn junk_closes_one_connection_and_is_counted() {
    let (mut hub, address) = Node::hub().await;
    let mut member = hub.join(address).await;
    let endless_message = [&[22, 3, 3, 0x40, 0][..], &[1, 0, 0xff, 0xff], &[0; 0x3ffc]]
        .concat()
        .repeat(3);
    for junk in [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        framed(&[1; 512]),
        vec![22, 3, 3, 0xff, 0xff],
        endless_message,
    ] {
        let mut stream = TcpStream::connect(address).await.unwrap();
        // The hub may close before it has read everything.
        let _ = stream.write_all(&junk).await;
        closed(&mut stream).await;
    }
    assert_eq!(hub.stats().rejected_handshakes, 4);
    assert!(
        !log().contains("too long") && !log().contains("Error"),
        "{}",
        log()
    );
    hub.exchange(&mut member).await;
}

#[tokio::test]
async fn a_silent_peer_runs_out_of_time_on_either_side() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let mut endpoint = endpoint(0);
    endpoint.time_limit = Duration::from_millis(20);
    let _silent = TcpStream::connect(address).await.unwrap();
    let answered = endpoint
        .answer(
            listener.accept().await.unwrap().0,
            |_, _| Some(()),
            &mut None,
        )
        .await;
    assert_eq!(
        answered.err().unwrap().to_string(),
        "the handshake took too long"
    );
    assert_eq!(
        call(&endpoint, address).await.err().unwrap(),
        "the handshake took too long"
    );
    assert_eq!(endpoint.rejected_handshakes.get(), 2);
}

#[tokio::test]
async fn idle_connections_are_bounded_and_lock_no_member_out() {
    let (mut hub, address) = Node::hub().await;
    let mut idle = Vec::new();
    for _ in 0..2 + super::LIMITS.spare_handshakes + 10 {
        idle.push(TcpStream::connect(address).await.unwrap());
    }
    let mut member = hub.join(address).await;
    for oldest in &mut idle[..11] {
        closed(oldest).await;
    }
    assert_eq!(hub.stats().rejected_handshakes, 11);
    hub.exchange(&mut member).await;
}

#[tokio::test]
async fn a_host_name_is_resolved_on_both_sides() {
    let address = Address::new("localhost", free_address().port()).unwrap();
    let listener = Some(bind(&address, None).await.unwrap());
    let mut hub = Node::start(LinkConfig {
        listener,
        ..config(0, vec![peer(1, None)])
    });
    let _member = Node::start(config(
        1,
        vec![Peer {
            dial: Some(address),
            ..peer(0, None)
        }],
    ));
    hub.expect(Event::Connected(1)).await;
}

#[tokio::test]
async fn an_explicit_ip_overrides_the_host_and_a_port_in_use_is_named() {
    let own = free_address();
    let elsewhere = Address::new("192.0.2.1", own.port()).unwrap();
    let listener = bind(&elsewhere, Some(own.ip())).await.unwrap();
    assert_eq!(listener.local_addr().unwrap(), own);
    let message = bind(&own.into(), None).await.unwrap_err().to_string();
    assert!(
        message.starts_with(&format!("cannot listen on {own}: the port is in use")),
        "{message}"
    );
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    let dialled = peer(1, Some(free_address()));
    let limits = Limits {
        receive_queue_bytes: 0,
        ..LIMITS
    };
    for (config, cause) in [
        (config(0, vec![peer(1, None)]), "there is no listener"),
        (
            config(0, vec![dialled.clone(), Peer { id: 2, ..dialled }]),
            "peer 2 repeats",
        ),
        (
            LinkConfig {
                limits,
                ..config(0, vec![])
            },
            "must be positive",
        ),
    ] {
        let started = Links::start(config, Arc::new(Recorder(mpsc::unbounded_channel().0)));
        assert!(started.unwrap_err().to_string().contains(cause));
    }
}
