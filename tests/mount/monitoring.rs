//! A mounted pool tells of its health: in its log, to a command, to Prometheus and on a page.

use std::collections::BTreeMap;

use serde_json::json;

use crate::harness::{Scratch, eventually};

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/alerts.yml");
/// Markup, quotes and shell syntax.
const ODD_NAME: &str = r#"<img src=x onerror=alert(1)>"\ $(touch pwned)"#;
/// Where `./test` puts promtool.
const WITH_TOOLS: &str = concat!("PATH='", env!("CARGO_MANIFEST_DIR"), "/target/tools/bin':$PATH");
const CURL: &str = "curl --silent --show-error --noproxy '*' --max-time 60";

/// A 2+2 pool with odd names everywhere, that is not mounted.
fn oddly_named() -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "odd='{ODD_NAME}'
         ecfs create \"$odd.toml\" disks/{{1,2,3}} \"disks/$odd\" --scheme 2+2 --mount mnt \
             --zones \"east,east,$odd,$odd\" --hosts \"alpha,beta,gamma,$odd\""
    ))
    .ok();
    pool.fill_from_source();
    pool.sh("ecfs unmount mnt; mv ./*.toml pool.toml").ok();
    pool
}

fn page_of(pool: &Scratch) -> String {
    pool.status()["status_page"].as_str().unwrap().into()
}

/// Each series, with its value.
fn scrape(pool: &Scratch, page: &str) -> BTreeMap<String, f64> {
    let text = pool.sh(&format!("{CURL} --fail {page}metrics | tee scraped")).ok();
    let samples =
        text.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap());
    samples.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
}

#[track_caller]
fn value_of(samples: &BTreeMap<String, f64>, start: &str) -> f64 {
    *samples.iter().find(|(series, _)| series.starts_with(start)).unwrap_or_else(|| panic!("no {start}")).1
}

/// Has promtool run the example rules over an hour of these samples.
#[track_caller]
fn assert_alerts(pool: &Scratch, samples: &BTreeMap<String, f64>, expected: &[&str]) {
    let series =
        samples.iter().map(|(series, value)| json!({"series": series, "values": format!("{value}+0x60")}));
    let firing =
        expected.iter().map(|name| json!({"labels": format!("{{alertname=\"{name}\"}}"), "value": 1}));
    let question = json!({
        "expr": "group by (alertname) (ALERTS{alertstate=\"firing\"})",
        "eval_time": "1h",
        "exp_samples": firing.collect::<Vec<_>>(),
    });
    let test =
        json!({"interval": "1m", "input_series": series.collect::<Vec<_>>(), "promql_expr_test": [question]});
    std::fs::write(pool.path("test.yml"), json!({"rule_files": [ALERTS], "tests": [test]}).to_string())
        .unwrap();
    pool.sh(&format!("{WITH_TOOLS} promtool test rules test.yml")).ok();
}

#[test]
fn each_change_of_health_is_logged_and_told_to_the_command_through_its_environment() {
    let pool = oddly_named();
    let hook = r#"#!/bin/sh
                  cd "${ECFS_POOL_FILE%/*}"
                  printf '%s|' "$#" "$1" "$ECFS_POOL" "$ECFS_MOUNT_POINT" "${PGPASSWORD-}" > constant
                  printf %s "$ECFS_DETAILS" > "details-$ECFS_HEALTH"
                  echo "$ECFS_PREVIOUS_HEALTH>$ECFS_HEALTH $ECFS_MARGIN [$ECFS_DEVICES] $ECFS_VERDICT" >> told"#;
    std::fs::write(pool.path("hook"), hook).unwrap();
    pool.set("on_health_change = [\"./hook\", \"$HOME; x\"]");
    pool.sh("chmod +x hook; touch told; mkdir away; PGPASSWORD=secret ecfs mount pool.toml mnt --foreground 2> log > /dev/null &")
        .ok();
    eventually("it is mounted", || pool.sh("test -e mnt/large").code == 0);
    // Neither work nor the passing of time runs the hook.
    pool.sh("for n in $(seq 30); do cp source/large mnt/churn; sync mnt/churn; ecfs gc mnt; done; rm mnt/churn; sleep 3")
        .ok();
    assert_eq!(pool.sh("cat told").ok(), "");

    let after = |script: &str, last_line: &str| {
        pool.sh(script).ok();
        eventually(last_line, || pool.sh("tail -1 told").ok().trim_end().ends_with(last_line));
    };
    after("mv disks/1 away/", "healthy>degraded 1 [0] degraded: any 1 device can fail");
    after("mv away/1 disks/", "degraded>healthy 2 [] healthy: any 2 devices can fail");
    after("mv disks/[123] away/", "[0 1 2] damaged: some data cannot be read");
    after("mv away/* disks/", ">healthy 2 [] healthy: any 2 devices can fail");

    let constant = format!("1|$HOME; x|{ODD_NAME}|{}||", pool.path("mnt").display());
    assert_eq!(pool.sh("cat constant").ok(), constant);
    pool.sh("grep -q 'Bring back' details-damaged; test ! -e pwned -a ! -e /pwned
             grep -q '^warning: pool .* is now degraded: any 1 device can fail' log
             grep -q '^    ecfs device replace .*/pool.toml 0 .*/disks/1$' log
             grep -q '^error: pool .* is now damaged' log; grep -q '^info: pool .* is now healthy' log")
        .ok();
    pool.unmount();
    assert!(pool.sh("tail -1 told").ok().contains(">healthy"));
}

#[test]
fn a_pool_that_is_mounted_degraded_says_so_and_a_bad_command_or_port_stops_nothing() {
    let pool = Scratch::mounted();
    pool.unmount();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    pool.set(&format!(
        "on_health_change = \"absent program\"\nlisten = {}",
        taken.local_addr().unwrap().port()
    ));
    pool.sh("rm -r disks/6; ecfs mount pool.toml mnt --foreground 2> log > /dev/null &").ok();
    let is_logged = |words: &str| pool.sh("cat log").stdout.contains(words);
    eventually("the command is tried", || is_logged("on_health_change \"absent program\": No such file"));
    assert!(is_logged("cannot serve the metrics and the page") && is_logged("is now degraded"));
    pool.sh("echo text > mnt/file; ecfs unmount mnt").ok();

    pool.sh("sed -i 's,absent program,./absent,' pool.toml; ecfs mount pool.toml mnt; ecfs unmount mnt")
        .fails(0, "cannot be run: No such file");

    for loosening in [
        "chmod o+w pool.toml",
        "chmod o-w pool.toml; chown nobody pool.toml",
        "ecfs device add pool.toml disks/7",
    ] {
        let outcome = pool.sh(&format!("{loosening}; ecfs mount pool.toml mnt; ecfs unmount mnt"));
        outcome.fails(0, "on_health_change is not run: the pool file must belong to");
    }
    pool.sh("ecfs mount pool.toml mnt -o listen=everywhere").fails(2, "is not a port");
}

#[test]
fn nothing_listens_unless_asked_and_then_only_on_loopback_and_only_for_reading() {
    let pool = Scratch::mounted();
    let listening = || {
        let pid = pool.status()["pid"].clone();
        pool.sh(&format!("ss -Hltnp | awk '/pid={pid},/ {{ print \"http://\" $4 \"/\" }}'")).ok()
    };
    assert_eq!((listening(), pool.status()["status_page"].is_null()), (String::new(), true));
    pool.sh("ecfs unmount mnt; ecfs mount pool.toml mnt -o listen=0").ok();
    let page = page_of(&pool);
    assert!(page.starts_with("http://127.0.0.1:") && listening().trim() == page, "{page}");

    // A client that sends nothing holds up no other.
    let _silent = std::net::TcpStream::connect(page.trim_start_matches("http:").trim_matches('/')).unwrap();
    let code =
        |request: &str| pool.sh(&format!("{CURL} -o /dev/null -w %{{http_code}} {page}{request}")).ok();
    let requests = [
        "",
        " --head",
        " -H 'Host: localhost:1'",
        " -H 'Host: site.example'",
        " -d x",
        "metrics -X DELETE",
        "absent",
    ];
    assert_eq!(requests.map(code), ["200", "200", "200", "403", "405", "405", "404"]);
}

#[test]
fn the_metrics_pass_promtool_and_each_example_alert_fires_on_them_when_it_should() {
    let pool = oddly_named();
    pool.set("listen = 0");
    pool.sh(&format!(
        "{WITH_TOOLS} promtool check rules '{ALERTS}'; ecfs mount pool.toml mnt; ecfs scrub mnt"
    ))
    .ok();
    let page = page_of(&pool);
    let mut healthy = scrape(&pool, &page);
    pool.sh(&format!("{WITH_TOOLS} promtool check metrics < scraped")).ok();
    assert_eq!(value_of(&healthy, "ecfs_margin"), 2.0);
    assert_eq!(value_of(&healthy, "ecfs_objects"), pool.status()["objects"].as_f64().unwrap());
    assert!(value_of(&healthy, "ecfs_device_read_bytes_total{device=\"3\"") > 2_500_000.0);

    let set = |samples: &mut BTreeMap<String, f64>, start: &str, value: f64| {
        *samples.iter_mut().find(|(series, _)| series.starts_with(start)).unwrap().1 = value;
    };
    // The disk under the test may be as full as it likes.
    let size = value_of(&healthy, "ecfs_usable_size_bytes");
    set(&mut healthy, "ecfs_usable_free_bytes", size);
    healthy.insert("up{job=\"ecfs\"}".into(), 1.0);
    assert_alerts(&pool, &healthy, &[]);
    for (start, value, alert) in [
        ("ecfs_usable_free_bytes", size / 20.0, "EcfsNearlyFull"),
        ("ecfs_device_poor", 1.0, "EcfsDeviceFailsAudits"),
        ("ecfs_next_scrub_timestamp_seconds", -15.0 * 86400.0, "EcfsScrubOverdue"),
        ("up", 0.0, "EcfsNotAnswering"),
    ] {
        let mut samples = healthy.clone();
        set(&mut samples, start, value);
        assert_alerts(&pool, &samples, &[alert]);
    }
    for (disk, margin, alerts) in [
        (1, 1.0, &["EcfsDegraded", "EcfsDeviceAway"][..]),
        (2, 0.0, &["EcfsDegraded", "EcfsDeviceAway", "EcfsNoMargin"]),
        (3, -1.0, &["EcfsDamaged", "EcfsDeviceAway", "EcfsNoMargin"]),
    ] {
        pool.sh(&format!("mv disks/{disk} away-{disk}")).ok();
        eventually("the margin drops", || value_of(&scrape(&pool, &page), "ecfs_margin") == margin);
        let mut samples = scrape(&pool, &page);
        set(&mut samples, "ecfs_usable_free_bytes", size);
        assert_alerts(&pool, &samples, alerts);
    }
}

#[test]
fn chromium_shows_the_devices_by_zone_and_host_and_a_repair_with_names_as_text() {
    let pool = oddly_named();
    pool.set("listen = 0\nrepair_rate = \"16KiB\"");
    pool.sh("rm -r disks/1/objects-*; mv disks/2 away; ecfs mount pool.toml mnt").ok();
    let page = page_of(&pool);
    eventually("a repair runs", || pool.sh(&format!("{CURL} {page}")).ok().contains("<progress"));
    let shown = pool
        .sh(&format!(
            "HOME=$PWD chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run --no-proxy-server \
                 --disable-background-networking --disable-component-update --disable-sync --user-data-dir=browser \
                 --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --dump-dom {page}"
        ))
        .ok();
    let odd = ODD_NAME.replace('<', "&lt;").replace('>', "&gt;");
    let in_order = [
        format!("<title>{odd}: degraded</title>"),
        "degraded: no other device can fail without loss".into(),
        "<dt>Margin</dt><dd><b>0</b>".into(),
        "Device throughput".into(),
        "<pre>ecfs device replace ".into(),
        "<b>repair</b><progress value=".into(),
        format!(">zone {odd} · host {odd}<"),
        format!("/disks/{odd}</code>"),
        format!(">zone {odd} · host gamma<"),
        ">zone east · host alpha<".into(),
        ">zone east · host beta<".into(),
        ">missing<".into(),
    ];
    in_order.iter().fold(&*shown, |rest, words| {
        rest.split_once(words).unwrap_or_else(|| panic!("no {words} in {rest}")).1
    });
    assert!(
        ["<img", "<script", "url(", "@import", "//"].iter().all(|outside| !shown.contains(outside)),
        "{shown}"
    );
}
