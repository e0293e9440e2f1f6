//! Nodes and mounts of the first release work with those of this one. The text here is that release's, and is
//! never edited.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Bytes;
use serde_json::Value;

use super::{Node, listen};
use crate::device::node::transport::{Answer, Connection, Ending, Endpoint};
use crate::device::node::wire::{CALL_HEADER, Call, Fault, ROUTE};
use crate::device::node::{ClusterSecret, NodeAddress, Scope, Transport};
use crate::device::{Connections, Connector, Directories, Holder};
use crate::locks::Mutex;

/// Each operation in turn on a blank device, and its answer. Every request has the body `text`. A `0` stands for
/// any number, and an answer may have gained fields.
const DIALOGUE: &[(&str, &str)] = &[
    (r#"{"open":{"holder":1,"scope":{"partition":[0,5]}}}"#, "0"),
    (r#"{"open":{"holder":1,"scope":"shared"}}"#, "0"),
    (r#"{"open":{"holder":1,"scope":"device"}}"#, "0"),
    (r#"{"open":{"holder":2,"scope":"device"}}"#, r#""in_use""#),
    (r#""renew""#, "null"),
    (r#""state""#, r#"{"space":{"total_bytes":0,"free_bytes":0,"volume":0}}"#),
    (r#"{"change":{"number":1,"change":{"make_directory":{"path":"top"}}}}"#, "null"),
    (r#"{"change":{"number":2,"change":{"make_directory":{"path":"top/7"}}}}"#, "null"),
    (r#"{"change":{"number":3,"change":{"create":{"path":"new"}}}}"#, "null"),
    (r#"{"change":{"number":4,"change":{"write":{"file":3,"position":0,"syncs":true}}}}"#, "null"),
    (r#"{"change":{"number":5,"change":{"close":{"file":3}}}}"#, "null"),
    (r#"{"change":{"number":6,"change":{"rename":{"from":"new","to":"top/7/file"}}}}"#, "null"),
    (r#"{"change":{"number":7,"change":{"sync_directory":{"path":"top/7"}}}}"#, "null"),
    (r#"{"read":{"path":"top/7/file","position":1,"length":9,"is_uncached":false}}"#, "ext"),
    (r#"{"size":{"path":"top/7/file"}}"#, "4"),
    (r#"{"list":{"path":"top","after":null}}"#, r#"{"entries":["7"],"has_more":false,"fault":null}"#),
    (
        r#"{"list_below":{"path":"top","after":["7","a"]}}"#,
        r#"{"entries":[["7","file"]],"has_more":false,"fault":null}"#,
    ),
    (r#"{"digests":{"after":[0,5,1]}}"#, r#""in_use""#),
    (r#"{"verify":{"path":"../file"}}"#, r#"{"refused":"that path is not inside the device"}"#),
    (r#"{"change":{"number":8,"change":{"remove":{"path":"top/7/file"}}}}"#, "null"),
    (r#"{"change":{"number":9,"change":{"remove_directory":{"path":"top/7"}}}}"#, "null"),
    (r#"{"size":{"path":"top/7/file"}}"#, r#""not_found""#),
];
const FAULTS: &str =
    r#"["not_found","full","in_use","gone","superseded","session_ended",{"refused":""},{"io":""}]"#;
const STATE: &str = r#"{"changes":1,"space":{"total_bytes":9,"free_bytes":8,"free_files":null,"volume":7}}"#;

fn is_like(answer: &Value, frozen: &Value) -> bool {
    match frozen {
        Value::Object(fields) => {
            fields.iter().all(|(name, field)| answer.get(name).is_some_and(|own| is_like(own, field)))
        }
        _ => answer == frozen || *frozen == 0 && answer.is_u64(),
    }
}

fn hold_dialogue(secret: &ClusterSecret, address: &str) {
    let mut connection = secret.resolve(&NodeAddress::parse(address).unwrap()).unwrap().connect().unwrap();
    let (ending, mut session) = (tokio::sync::watch::Sender::new(None), "null".to_string());
    for (operation, frozen) in DIALOGUE {
        let text = format!(r#"{{"session":{session},"epoch":0,"operation":{operation}}}"#);
        let call: Call = serde_json::from_str(&text).unwrap();
        assert_eq!(serde_json::to_string(&call).unwrap(), text);
        let answer = connection.exchange(&call, "text".into(), Duration::from_secs(60), ending.subscribe());
        let answer = answer.unwrap().unwrap_or_else(|fault| serde_json::to_vec(&fault).unwrap());
        let answer = String::from_utf8(answer).unwrap();
        let parsed = |text: &str| serde_json::from_str(text).unwrap_or(Value::from(text));
        assert!(is_like(&parsed(&answer), &parsed(frozen)), "{operation} gave {answer}");
        if *frozen == "0" {
            session = answer;
        }
    }
}

#[test]
fn a_node_gives_the_first_releases_answers_to_its_calls() {
    let (top, secret) = (tempfile::tempdir().unwrap(), ClusterSecret::derive(b"secret"));
    let (directory, listener) = (top.path().join("a"), TcpListener::bind("127.0.0.1:0").unwrap());
    std::fs::create_dir(&directory).unwrap();
    let node = Arc::new(Node::new(&[directory], Arc::new(Directories)).unwrap());
    let (address, servers_secret) = (listener.local_addr().unwrap(), secret.clone());
    std::thread::spawn(move || listen(&node, &listener, &servers_secret));
    hold_dialogue(&secret, &format!("{address}/a"));

    assert_eq!((ROUTE, CALL_HEADER), ("/v1/devices/", "ecfs-call"));
    let faults: Vec<Fault> = serde_json::from_str(FAULTS).unwrap();
    assert_eq!(serde_json::to_string(&faults).unwrap(), FAULTS);
}

/// Stands for a node of the first release, and keeps the operations that it did not know.
#[derive(Clone, Default)]
struct OldNode(Arc<Mutex<Vec<String>>>);

impl Transport for OldNode {
    fn resolve(&self, _: &NodeAddress) -> io::Result<Box<dyn Endpoint>> {
        Ok(Box::new(self.clone()))
    }
}

impl Endpoint for OldNode {
    fn connect(&self) -> io::Result<Box<dyn Connection>> {
        Ok(Box::new(self.clone()))
    }
}

impl Connection for OldNode {
    fn exchange(&mut self, call: &Call, _: Bytes, _: Duration, _: Ending) -> io::Result<Answer> {
        let operation = serde_json::to_string(&call.operation)?;
        Ok(match &*operation {
            r#""state""# => Ok(STATE.into()),
            r#""renew""# => Ok("null".into()),
            open if open.starts_with(r#"{"open":"#) => Ok("1".into()),
            _ => {
                self.0.lock().push(operation);
                Err(Fault::refused("unknown variant"))
            }
        })
    }

    fn is_stale(&self) -> bool {
        false
    }
}

#[test]
fn a_mount_recognises_a_node_of_the_first_release_and_does_without_later_operations() {
    let node = OldNode::default();
    let connections = Connections::over(Arc::new(node.clone()), Holder::new(1, true, Scope::Device));
    let device = connections.connect("ecfs://old:1/a").unwrap();
    assert_eq!(device.newest_format().unwrap(), 1);
    device.keep_reserve(1 << 20).unwrap();
    device.let_go();
    assert_eq!((device.space().unwrap().free_bytes, device.reserve().is_none()), (8, true));
    assert_eq!(*node.0.lock(), [r#""let_go""#]);
}
