//! Getting into a database: several hosts, certificates and passwords, beside what psql does with the same URL.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::{Outcome, Scratch};

/// The two recipes of "Creating Certificates" in the PostgreSQL manual, and some certificates that are wrong.
const RECIPES: &str = r#"
    request() { openssl req -new -nodes -text -out $1.csr -keyout $1.key -subj "/CN=$2" "${@:3}"; chmod og-rwx $1.key; }
    quick() { request "$@" -newkey ec -pkeyopt ec_paramgen_curve:P-256; }
    sign() { openssl x509 -req -in $1.csr -text -days 365 -CA $2.crt -CAkey $2.key -CAcreateserial -out $1.crt "${@:3}"; }
    authority=(-extfile /etc/ssl/openssl.cnf -extensions v3_ca)
    openssl req -new -x509 -days 365 -nodes -text -out alone.crt -keyout alone.key -subj /CN=db.example
    request root root.example; openssl x509 -req -in root.csr -text -days 3650 "${authority[@]}" -signkey root.key -out root.crt
    request middle middle.example; sign middle root "${authority[@]}"
    request chained db.example; sign chained middle; cat middle.crt >> chained.crt

    quick anna anna; sign anna root
    quick expired db.example; sign expired root -days -1
    quick renamed db.example; sign renamed root -extfile <(echo subjectAltName=DNS:other.example)
    quick client db.example; sign client root -extfile <(echo extendedKeyUsage=clientAuth)
    quick forged db.example; sign forged anna; cat anna.crt >> forged.crt
    quick twin root.example; openssl x509 -req -in twin.csr "${authority[@]}" -signkey twin.key -out twin.crt
    quick mimic db.example; sign mimic twin
    quick narrow narrow.example
    sign narrow root -extfile <(printf '%s\n' basicConstraints=CA:TRUE 'nameConstraints=permitted;DNS:other.example')
    quick outside db.example; sign outside narrow; cat narrow.crt >> outside.crt
    chmod 600 *.key"#;

/// A server that also listens on a loopback address of its own. The scratch directory is the client's home.
struct Server {
    pool: Scratch,
    ip: String,
}

impl Server {
    fn start(rules: &str) -> Self {
        let [a, b, c] = [(); 3].map(|()| fastrand::u8(1..255));
        let server = Self { pool: Scratch::empty(), ip: format!("127.{a}.{b}.{c}") };
        server.pool.database().sh(&format!(
            r#"psql -c "CREATE USER anna PASSWORD 'hunter2'; CREATE USER root PASSWORD 'hunter3'" \
                    -c 'GRANT CREATE ON DATABASE postgres TO anna, root'
            printf '%s\n' 'local all ecfs trust' {rules} > data/pg_hba.conf
            echo "listen_addresses = '{}'" >> data/postgresql.conf; pg_ctl restart -D data -l log"#,
            server.ip
        ));
        server
    }

    fn with_certificates(rules: &str) -> Self {
        let server = Self::start(rules);
        server.pool.database().sh(RECIPES);
        server
            .pool
            .sh(&format!("cp {}/*.{{crt,key}} .; mkdir .postgresql", server.pool.database().directory()))
            .ok();
        server
    }

    fn present(&self, name: &str, settings: &str) {
        self.pool.database().sh(&format!(
            r#"cp {name}.crt data/server.crt; cp {name}.key data/server.key
            printf '%s\n' ssl=on "ssl_ca_file = '$PWD/root.crt'" {settings} >> data/postgresql.conf
            pg_ctl restart -D data -l log"#
        ));
    }

    /// The URL of the server under the name db.example.
    fn url(&self, options: &str) -> String {
        format!("postgres://anna@db.example/postgres?hostaddr={}&{options}", self.ip)
    }

    /// Whether psql gets in, and the outcome of making a pool.
    fn try_both(&self, variables: &str, url: &str) -> (bool, Outcome) {
        let environment = format!("env HOME=$PWD {variables}");
        let psql = self.pool.sh(&format!("{environment} psql -wc SELECT \"{url}\""));
        let started = Instant::now();
        let ecfs = self.pool.sh(&format!(
            "rm -rf disks pool.toml; {environment} ecfs create pool.toml disks/{{1..3}} --meta \"{url}\""
        ));
        assert!(
            started.elapsed() < Duration::from_secs(20) && !ecfs.stderr.contains("hunter"),
            "{}",
            ecfs.stderr
        );
        (psql.code == 0, ecfs)
    }

    #[track_caller]
    fn both_get_in(&self, variables: &str, url: &str) {
        let (psql_gets_in, ecfs) = self.try_both(variables, url);
        ecfs.ok();
        assert!(psql_gets_in);
    }

    #[track_caller]
    fn both_fail(&self, variables: &str, url: &str, words: &str) {
        let (psql_gets_in, ecfs) = self.try_both(variables, url);
        assert!(!ecfs.stderr.contains("cannot be reached"), "{}", ecfs.stderr);
        ecfs.fails(1, words);
        assert!(!psql_gets_in);
    }

    #[track_caller]
    fn only_psql_gets_in(&self, url: &str, words: &str) {
        let (psql_gets_in, ecfs) = self.try_both("", url);
        ecfs.fails(1, words);
        assert!(psql_gets_in);
    }
}

#[test]
fn the_manuals_certificates_verify_and_wrong_ones_do_not() {
    let server = Server::with_certificates("'hostssl all anna all trust'");
    let trusting = |name: &str| server.url(&format!("sslmode=verify-full&sslrootcert=$PWD/{name}.crt"));
    let by_address = |mode: &str, name: &str| {
        format!("postgres://anna@{}/postgres?sslmode={mode}&sslrootcert=$PWD/{name}.crt", server.ip)
    };
    server.present("alone", "");
    server.both_get_in("", &trusting("alone"));
    server.both_get_in("", &by_address("verify-ca", "alone"));
    server.both_fail("", &by_address("verify-full", "alone"), "not valid for name");
    server.both_fail("", &trusting("root"), "sslrootcert=FILE");
    server.only_psql_gets_in(&server.url("sslmode=require"), "sslrootcert=FILE");
    server.both_get_in("", &server.url("sslmode=prefer"));
    server.both_get_in("", &server.url("sslmode=allow"));

    server.present("chained", "");
    server.both_get_in("", &trusting("root"));
    server.both_fail("", &trusting("alone"), "sslrootcert=FILE");
    server.both_fail("", &by_address("prefer", "alone"), "sslrootcert=FILE");
    server.only_psql_gets_in(&by_address("verify-ca", "root"), "hostaddr");
    // The system's authorities are held to the rules of the web.
    server.both_fail(
        "SSL_CERT_FILE=$PWD/root.crt",
        &server.url("sslrootcert=system&sslmode=verify-full"),
        "certificate",
    );
    server.pool.sh("cp root.crt .postgresql/").ok();
    server.present("chained", "\"ssl_max_protocol_version = 'TLSv1.2'\"");
    server.both_get_in("", &server.url("sslmode=verify-full"));

    for (name, words) in [
        ("expired", "certificate is not valid"),
        ("renamed", "not valid for name"),
        ("client", "server authentication"),
        ("forged", "its certificate is"),
        ("mimic", "no authority"),
        ("outside", "NameConstraintViolation"),
    ] {
        server.present(name, "");
        server.both_fail("", &trusting("root"), words);
    }
}

#[test]
fn a_client_certificate_lets_its_user_in() {
    let server = Server::with_certificates("'hostssl all anna all cert' 'hostssl all root all trust'");
    server.present("chained", "");
    server.pool.sh("cp root.crt .postgresql/; cp anna.key open.key; chmod 644 open.key").ok();
    let showing = |certificate: &str, key: &str| {
        server.url(&format!("sslcert=$PWD/{certificate}.crt&sslkey=$PWD/{key}.key"))
    };
    server.both_get_in("", &showing("anna", "anna"));
    server.both_fail("", &server.url(""), "requires a valid client certificate");
    server.both_fail("", &showing("anna", "open"), "chmod 600");
    server.both_fail("", &showing("anna", "twin"), "is not the key of");
    server.both_fail("", &showing("alone", "alone"), "this client's certificate");
    server.pool.sh("for kind in crt key; do cp anna.$kind .postgresql/postgresql.$kind; done").ok();
    server.both_get_in("", &server.url(""));
    // The first release read no default certificate, so a certificate for another server must do no harm.
    server.pool.sh("for kind in crt key; do cp alone.$kind .postgresql/postgresql.$kind; done").ok();
    server.try_both("", &server.url("user=root")).1.ok();
}

#[test]
fn the_password_file_is_searched_as_psql_searches_it() {
    let server = Server::start("'host all all all scram-sha-256' 'local all all scram-sha-256'");
    let (ip, directory) = (&server.ip, server.pool.database().directory());
    let write = |lines: &str| server.pool.sh(&format!("umask 077; printf '%s\\r\\n' {lines} > .pgpass")).ok();
    let url = format!("postgres://{ip}/postgres");
    server.both_fail("", &url, "password file has no line");
    write(&format!("'{ip}:1:*:*:wrong' {ip}:5432:postgres:root:hunter3 {ip}:5432:postgres:anna:hunter2"));
    server.both_get_in("", &url);
    server.both_get_in("PGUSER=anna PGPASSWORD=", &format!("{url}?sslmode=prefer"));
    server.both_get_in("", &format!("postgres://{ip}:1,{ip}/postgres"));
    server.both_fail(
        "PGPASSWORD=hunter4",
        &format!("postgres://{ip}:1,{ip}/postgres"),
        "password authentication failed",
    );
    server.both_fail("", &format!("{url}?sslmode=require"), "offers no TLS");
    write(&format!("'localhost:*:*:*:wrong' '{directory}:*:*:root:hunter3'"));
    server.both_get_in("", &format!("postgres:///postgres?host={directory}&sslmode=require"));
}

#[test]
fn a_silent_host_and_a_standby_are_passed_over() {
    let server = Server::start("'host all all all trust' 'local replication ecfs trust'");
    server.pool.database().start_standby();
    let (ip, silent) = (&server.ip, TcpListener::bind((&*server.ip, 0)).unwrap());
    let silent = silent.local_addr().unwrap();
    let create = |hosts: &str, seconds: u32| {
        let url = format!("postgres://anna@{hosts}/postgres?connect_timeout={seconds}");
        server.pool.sh_within(60, &format!("ecfs create pool.toml disks/{{1..3}} --meta '{url}'"))
    };
    let (started, outcome) = (Instant::now(), create(&format!("{silent},{ip}:5433"), 7));
    assert!(started.elapsed() >= Duration::from_secs(7) && outcome.stderr.contains("did not answer in time"));
    outcome.fails(1, "port 5433: it is a standby");
    create(&format!("{silent},{ip}:5433,{ip}"), 600).ok();
}

#[test]
fn mounts_keep_their_leases_when_the_primary_hangs_and_another_host_takes_over() {
    let server = Server::start("'host all all all trust' 'local replication ecfs trust'");
    let (pool, database, ip) = (&server.pool, server.pool.database(), &server.ip);
    database.start_standby();
    database.sh("psql -c \"ALTER SYSTEM SET synchronous_standby_names = '*'\" -c 'SELECT pg_reload_conf()'");
    let silent = TcpListener::bind((&**ip, 0)).unwrap();
    let hosts = format!("{ip},{},{ip}:5433", silent.local_addr().unwrap());
    pool.mount_twice("disks/{1..3}", &format!("postgres://ecfs@{hosts}/postgres?connect_timeout=60"));
    pool.sh("echo before > mnt/file").ok();

    let primary = database.sh("head -1 data/postmaster.pid").trim().to_owned();
    let signal = |signal: Signal| {
        let number = signal.as_raw();
        database.sh(&format!(
            "kill -{number} {primary}; kill -{number} $(< /proc/{primary}/task/{primary}/children) || true"
        ))
    };
    signal(Signal::STOP);
    database.sh("psql -p 5433 -c 'SELECT pg_promote()'");
    let outcome = pool.sh_within(120, "sleep 17; echo after >> other/file; cat mnt/file");
    signal(Signal::CONT);
    assert_eq!(outcome.ok(), "before\nafter\n");
}
