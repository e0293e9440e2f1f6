//! Carries the hosts' requests to the database, and loses and delays them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::server::{Server, SessionId};
use crate::clock;
use crate::meta::DatabaseError;
use crate::meta::raw_connection::{Dial, Endpoint, RawConnection, Reply, Request};
use crate::meta::statement::Statement;
use crate::meta::value::Value;
use crate::simulation::nodes::Cluster;
use crate::stage::{self, Process};

/// How long the server takes to notice a connection that has broken in silence.
const KEEPALIVE: Duration = Duration::from_secs(15);
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// The connection breaks before the server has the request.
    Lost,
    /// The connection breaks once the server has acted.
    Unanswered,
    /// The answer is held up.
    Slow,
    /// The connection breaks, and the request arrives later all the same.
    Late,
}

/// One host's way to the database.
#[derive(Clone)]
pub struct Route {
    pub server: Arc<Server>,
    pub cut_until: Duration,
    /// Until when requests have mishaps, the odds against one, and the longest delay.
    pub noise: (Duration, u32, Duration),
    /// The answer to the next commit is lost, and the host is then cut off for this long.
    pub cut_after_commit: Option<Duration>,
    /// How long the next commit takes to reach the server, and how long its answer takes to return.
    pub commit_delays: Option<(Duration, Duration)>,
}

pub struct Network {
    cluster: Arc<Cluster>,
    pub routes: Mutex<Vec<Route>>,
    /// By host, how many answers it has got, and how many rows in them.
    received: Mutex<BTreeMap<usize, usize>>,
}

/// The database's address, as one host has it.
#[derive(Clone)]
pub struct Address {
    pub network: Arc<Network>,
    pub host: usize,
}

struct Socket {
    address: Address,
    server: Arc<Server>,
    session: SessionId,
    is_broken: bool,
}

fn travel() {
    clock::sleep(Duration::from_micros(fastrand::u64(300..700)));
}

fn is_commit(request: &Request) -> bool {
    matches!(request.statement, Some((Statement::Commit | Statement::CommitAlone | Statement::Write, _)))
}

fn broken() -> DatabaseError {
    DatabaseError::Away("the connection was reset".into())
}

impl Network {
    pub fn new(cluster: &Arc<Cluster>, hosts: usize) -> Arc<Self> {
        let route = Route {
            server: Server::start().into(),
            cut_until: Duration::ZERO,
            noise: Default::default(),
            cut_after_commit: None,
            commit_delays: None,
        };
        Arc::new(Self {
            cluster: cluster.clone(),
            routes: vec![route; hosts].into(),
            received: Mutex::default(),
        })
    }

    pub fn address(self: &Arc<Self>, host: usize) -> Address {
        Address { network: self.clone(), host }
    }

    /// The server that the last host reaches. The other hosts may still reach a former primary.
    pub fn primary(&self) -> Arc<Server> {
        self.routes.lock().last().unwrap().server.clone()
    }

    pub fn received(&self, host: usize) -> usize {
        self.received.lock()[&host]
    }

    /// Has every host reach the primary.
    pub fn unite(&self) {
        let primary = self.primary();
        self.routes.lock().iter_mut().for_each(|route| route.server = primary.clone());
    }

    /// Has the hosts from `first` on reach another server.
    pub fn redirect(&self, first: usize, server: Server) {
        let server = Arc::new(server);
        self.routes.lock()[first..].iter_mut().for_each(|route| route.server = server.clone());
    }
}

impl Address {
    fn route(&self) -> Route {
        self.network.routes.lock()[self.host].clone()
    }

    /// Waits for a cut to end, as TCP does, but not beyond `deadline`.
    fn pass(&self, deadline: Duration) -> Result<(), DatabaseError> {
        let until = self.route().cut_until;
        if until > stage::now() {
            clock::sleep(until.min(deadline).saturating_sub(stage::now()));
        }
        travel();
        match Process::current().is_some_and(Process::is_dead) {
            true => Err(DatabaseError::Settings("the process has died".into())),
            false if until > deadline => Err(DatabaseError::late()),
            false => Ok(()),
        }
    }

    fn draw_mishap(&self, request: &Request) -> Option<(Mishap, Duration)> {
        let route = &mut self.network.routes.lock()[self.host];
        if let Some(length) = route.cut_after_commit.take_if(|_| is_commit(request)) {
            route.cut_until = route.cut_until.max(stage::now() + length);
            return Some((Mishap::Unanswered, Duration::ZERO));
        }
        let (until, odds, max_delay) = route.noise;
        let mishap = (stage::now() < until && fastrand::u32(..odds) == 0)
            .then(|| fastrand::choice([Mishap::Lost, Mishap::Unanswered, Mishap::Slow, Mishap::Late]))??;
        Some((mishap, max_delay.mul_f64(fastrand::f64().powi(3))))
    }
}

impl Endpoint for Address {
    fn prepare(&self, _: &str) -> Result<Box<dyn Dial>, DatabaseError> {
        Ok(Box::new(self.clone()))
    }
}

impl Dial for Address {
    fn dial(&self) -> Result<Box<dyn RawConnection>, DatabaseError> {
        self.pass(stage::now() + CONNECT_DEADLINE)?;
        let server = self.route().server;
        Ok(Box::new(Socket { address: self.clone(), session: server.connect()?, is_broken: false, server }))
    }
}

impl Socket {
    fn deliver_late(&self, session: SessionId, request: &Request, delay: Duration) {
        let (server, statement) =
            (self.server.clone(), request.statement.map(|(statement, given)| (statement, given.to_vec())));
        let &Request { rolls_back, begin, check, commits, deadline, .. } = request;
        self.server.process().spawn("late request", move || {
            clock::sleep(delay);
            let statement = statement.as_ref().map(|(statement, given)| (*statement, &given[..]));
            let _ =
                server.serve(session, &Request { rolls_back, begin, check, statement, commits, deadline });
            server.disconnect(session);
        });
    }
}

impl RawConnection for Socket {
    fn exchange(&mut self, request: &Request) -> Result<Reply, DatabaseError> {
        crate::locks::assert_may_block();
        let (Address { network, host }, deadline) = (&self.address, stage::now() + request.deadline);
        let session = self.session;
        if std::mem::replace(&mut self.is_broken, true) {
            return Err(broken());
        }
        let commit_delays = network.routes.lock()[*host].commit_delays.take_if(|_| is_commit(request));
        commit_delays.inspect(|(there, _)| clock::sleep(*there));
        self.address.pass(deadline)?;
        if !Arc::ptr_eq(&self.server, &self.address.route().server) {
            return Err(broken());
        }
        network.cluster.state().tally.count_message();
        let (mishap, delay) = self.address.draw_mishap(request).unzip();
        mishap.inspect(|mishap| network.cluster.count(mishap.name()));
        let reply = match mishap {
            Some(Mishap::Late) => {
                self.deliver_late(session, request, delay.unwrap_or_default());
                return Err(broken());
            }
            Some(Mishap::Lost) => Err(broken()),
            _ => self.server.process().visit(|| self.server.serve(session, request)),
        };
        if let Some(Mishap::Lost | Mishap::Unanswered) = mishap {
            self.server.disconnect(session);
            return Err(broken());
        }
        delay.or(commit_delays.map(|(_, back)| back)).inspect(|delay| clock::sleep(*delay));
        self.address.pass(deadline)?;
        self.is_broken = false;
        let rows = reply.iter().flat_map(|reply| reply.rows.iter().flatten()).flatten();
        let size =
            |value: &Value| if let Value::ByteStrings(strings) = value { strings.len() / 2 } else { 0 };
        let count = reply.iter().flat_map(|reply| &reply.rows).map(Vec::len).sum::<usize>()
            + rows.map(size).sum::<usize>();
        *network.received.lock().entry(*host).or_default() += 1 + count;
        reply
    }
}

impl Mishap {
    fn name(self) -> &'static str {
        match self {
            Self::Lost => "queries: lost",
            Self::Unanswered => "queries: answer lost",
            Self::Slow => "queries: slow",
            Self::Late => "queries: late",
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let (server, session) = (self.server.clone(), self.session);
        if !self.is_broken {
            return server.disconnect(session);
        }
        self.server.process().spawn("keepalive", move || {
            clock::sleep(KEEPALIVE);
            server.disconnect(session);
        });
    }
}
