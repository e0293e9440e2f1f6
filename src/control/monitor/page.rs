//! The status page: one document with no script and no outside asset. The templates escape every value.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::admin::Status;
use crate::clock::date_and_time;
use crate::pool::DeviceStatus;

pub const TYPE: &str = "text/html; charset=utf-8";

/// `throughput` is the bytes read from the devices, and written to them, a second.
pub fn of(status: &Status, throughput: [u64; 2]) -> String {
    let body = html! {
        @for warning in &status.warnings { p.warning { (warning) } }
        (figures(status, throughput))
        @if !status.next_steps.is_empty() {
            h2 { "What to do" }
            div.card #steps {
                @for step in &status.next_steps {
                    p { (step.advice) }
                    @if let Some(command) = &step.command { pre { (command) } }
                }
            }
        }
        h2 { "Jobs" }
        div.card #jobs {
            @if status.jobs.is_empty() { p.faint { "None is running." } }
            @for job in &status.jobs {
                p.job { b { (job.kind.name()) } progress value=[job.fraction()] {} span { (job.describe()) } }
            }
        }
        h2 { "Devices" }
        div.card { (devices(&status.devices)) }
    };
    document(&status.name, status.health.name(), &status.verdict(), body)
}

pub fn of_failure(name: &str, reason: &str) -> String {
    document(name, "unknown", "unknown: the metadata cannot be read", html! { p.warning { (reason) } })
}

fn document(name: &str, health: &str, verdict: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="5";
                link rel="icon" href="data:,";
                title { (name) ": " (health) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header { h1 { span.faint { "ecfs " } (name) } a href="metrics" { "metrics" } }
                p #verdict class=(health) { (verdict) }
                (body)
            }
        }
    };
    page.into_string()
}

fn figures(status: &Status, [read, written]: [u64; 2]) -> Markup {
    let size = |bytes| ByteSize(bytes).to_string();
    let scrubbed = status.last_scrub.map(date_and_time);
    let figures = [
        (
            "Margin",
            status.margin.to_string(),
            format!("scheme {}", status.scheme.as_deref().unwrap_or_default()),
        ),
        (
            "Free",
            size(status.free_bytes),
            format!("of {} usable\n{} raw", size(status.total_bytes), size(status.raw_total_bytes)),
        ),
        (
            "Degraded objects",
            status.degraded_objects.to_string(),
            format!("of {}\n{} unreadable", status.objects, status.unreadable_objects),
        ),
        (
            "Device throughput",
            format!("{}/s", size(read + written)),
            format!("{}/s read\n{}/s written", size(read), size(written)),
        ),
        match scrubbed.as_ref().and_then(|time| time.split_once('T')) {
            Some((day, time)) => ("Last scrub", day.into(), time.replace('Z', " UTC")),
            None => ("Last scrub", "never".into(), String::new()),
        },
    ];
    html! {
        dl { @for (name, value, remark) in figures { div.card { dt { (name) } dd { b { (value) } (remark) } } } }
    }
}

fn devices(devices: &[DeviceStatus]) -> Markup {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for device in devices {
        groups.entry([&device.region, &device.zone, &device.host]).or_default().push(device);
    }
    html! {
        table {
            thead { tr { @for head in ["Id", "State", "Location", "Fill", "Errors", "Reputation"] { th scope="col" { (head) } } } }
            @for (domains, members) in groups {
                tbody {
                    tr { th.domain scope="rowgroup" colspan="6" { (describe_domains(domains)) } }
                    @for device in members { (row(device)) }
                }
            }
        }
    }
}

fn describe_domains(domains: [&String; 3]) -> String {
    let named = ["region", "zone", "host"].into_iter().zip(domains).filter(|(_, name)| !name.is_empty());
    let parts: Vec<_> = named.map(|(level, name)| format!("{level} {name}")).collect();
    if parts.is_empty() { "this host".into() } else { parts.join(" · ") }
}

fn row(device: &DeviceStatus) -> Markup {
    html! {
        tr.device {
            td { (device.id) }
            td { span.state.(device.state.name()) { (device.state.name()) } }
            td.location {
                code { (device.location) }
                @if !device.disks.is_empty() { div.disk.faint { (device.describe_disks()) } }
                @if let Some(problem) = &device.problem { div.problem { (problem) } }
            }
            td {
                @if let Some((fill, total)) = device.fill().zip(device.total_bytes) {
                    meter value=(fill) high="0.9" {}
                    (format!(" {:.0}% of {}", 100.0 * fill, ByteSize(total)))
                }
            }
            td { (device.errors) }
            td { (device.describe_reputation()) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_devices_row_names_its_last_disk_and_that_name_stays_text() {
        let device = serde_json::json!({
            "id": 0, "location": "/d", "region": "", "zone": "", "host": "", "state": "missing", "leaving": false,
            "errors": 0, "read_bytes": 0, "written_bytes": 0, "reputation": crate::object::Reputation::default(),
            "disks": [{ "model": "<b>", "serial": "S1" }],
        });
        let row = row(&serde_json::from_value(device).unwrap()).into_string();
        assert!(row.contains("last on &lt;b&gt;, serial S1"), "{row}");
    }
}
