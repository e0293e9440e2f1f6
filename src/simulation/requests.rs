//! Feeds a node with any bytes, as if from a client that has the secret. Its disk is simulated.

use std::sync::Arc;

use super::damage::SAMPLE;
use crate::node::{Node, serve_http};

const OPEN: &str = r#"{"epoch":99,"operation":{"open":{"holder":1,"scope":"device"}}}"#;

fn post(call: &str, body: &str) -> String {
    format!(
        "POST /v1/devices/0 HTTP/1.1\r\necfs-call: {call}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

fn exchange(node: &Node, requests: &[u8]) -> String {
    let mut answers = Vec::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _ = runtime.block_on(serve_http(node, 0, tokio::io::join(requests, &mut answers)));
    String::from_utf8_lossy(&answers).into()
}

/// Input that starts with a brace is a call on each line, and any other is HTTP. `$` stands for an open
/// session's id. Returns the answers.
pub fn node_request(input: &[u8]) -> String {
    let node = Node::new(&["0".into()], Arc::new(SAMPLE.copy())).unwrap();
    let opened = exchange(&node, post(OPEN, "").as_bytes());
    let session = opened.rsplit('\n').next().unwrap().as_bytes();
    let input = input.split(|&byte| byte == b'$').collect::<Vec<_>>().join(session);
    if !input.starts_with(b"{") {
        return exchange(&node, &input);
    }
    let calls: String = String::from_utf8_lossy(&input).lines().map(|call| post(call, "body")).collect();
    exchange(&node, calls.as_bytes())
}

#[test]
fn no_request_makes_a_node_panic() {
    let calls = include_str!("../../fuzz/samples/node_request/calls");
    let http = post(calls.lines().next().unwrap(), "");
    assert_eq!(node_request(calls.as_bytes()).matches("200 OK").count(), calls.lines().count() - 2);
    for seed in 0..6000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut input = random.choice([calls, calls, &http]).unwrap().as_bytes().to_vec();
        super::damage::edit(&mut input, &random.u128(..).to_le_bytes());
        assert!(std::panic::catch_unwind(|| node_request(&input)).is_ok(), "seed {seed}");
    }
}
