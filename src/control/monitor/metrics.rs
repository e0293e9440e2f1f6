//! A pool's status in Prometheus's text format.

use std::collections::HashMap;

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::admin::{Health, Status};
use crate::object::DeviceState;
use crate::pool::DeviceStatus;

pub const TYPE: &str = prometheus::TEXT_FORMAT;

/// A name, its help, and its value if it has one.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const OF_POOL: [Metric<Status>; 10] = [
    ("margin", "How many more devices can fail without loss.", |pool| Some(pool.margin as f64)),
    ("objects", "Live objects.", |pool| Some(pool.objects as f64)),
    ("degraded_objects", "Objects with less margin than their policy gives.", |pool| {
        Some(pool.degraded_objects as f64)
    }),
    ("unreadable_objects", "Objects of which some part cannot be read.", |pool| {
        Some(pool.unreadable_objects as f64)
    }),
    ("usable_size_bytes", "Space for data, after parity.", |pool| Some(pool.total_bytes as f64)),
    ("usable_free_bytes", "Free space for data, after parity.", |pool| Some(pool.free_bytes as f64)),
    ("raw_size_bytes", "Space on the online devices.", |pool| Some(pool.raw_total_bytes as f64)),
    ("raw_free_bytes", "Free space on the online devices.", |pool| Some(pool.raw_free_bytes as f64)),
    ("last_scrub_timestamp_seconds", "When the last scrub ended.", |pool| Some(pool.last_scrub? as f64)),
    ("next_scrub_timestamp_seconds", "When the next scrub is due.", |pool| Some(pool.next_scrub? as f64)),
];

const OF_DEVICE: [Metric<DeviceStatus>; 9] = [
    ("device_size_bytes", "Its share of its disk.", |device| Some(device.total_bytes? as f64)),
    ("device_free_bytes", "Its share of its disk's free space.", |device| Some(device.free_bytes? as f64)),
    ("device_reputation", "From 0 to 1, by its recent audits.", |device| Some(device.reputation.score)),
    ("device_poor", "1 if it has failed too many audits.", |device| Some(device.reputation.is_poor.into())),
    ("device_latency_seconds", "A moving average over its requests.", |device| {
        Some(device.reputation.latency_seconds)
    }),
    ("device_errors_total", "Requests that failed.", |device| Some(device.errors as f64)),
    ("device_failed_audits_total", "Archives found damaged or wrong.", |device| {
        Some(device.reputation.audits_failed as f64)
    }),
    ("device_read_bytes_total", "Bytes read from archives.", |device| Some(device.read_bytes as f64)),
    ("device_written_bytes_total", "Bytes added to archives and journals.", |device| {
        Some(device.written_bytes as f64)
    }),
];

pub fn of(status: &Status) -> Result<String> {
    let labels = HashMap::from([("pool".into(), status.name.clone())]);
    let all = Families(Registry::new_custom(Some("ecfs".into()), Some(labels))?);
    let health = Health::ALL.map(|health| ([health.name().into()], (health == status.health).into()));
    all.add("health", "1 for the pool's health, and 0 for the others.", ["state"], health)?;
    for (name, help, value) in OF_POOL {
        all.add(name, help, [], value(status).map(|value| ([], value)))?;
    }

    let devices = || status.devices.iter().map(|device| (device.id.to_string(), device));
    let places = devices().map(|(id, DeviceStatus { location, region, zone, host, .. })| {
        ([&id, location, region, zone, host].map(String::clone), 1.0)
    });
    all.add("device_info", "Where it is.", ["device", "location", "region", "zone", "host"], places)?;
    let states = devices().flat_map(|(id, device)| {
        DeviceState::ALL.map(|state| ([id.clone(), state.name().into()], (state == device.state).into()))
    });
    all.add("device_state", "1 for its state, and 0 for the others.", ["device", "state"], states)?;
    for (name, help, value) in OF_DEVICE {
        all.add(name, help, ["device"], devices().filter_map(|(id, device)| Some(([id], value(device)?))))?;
    }

    let jobs = status.jobs.iter().map(|job| ([job.kind.name().into()], job.fraction().unwrap_or(0.0)));
    all.add("job_progress_ratio", "How far each running job has come.", ["kind"], jobs)?;
    TextEncoder::new().encode_to_string(&all.0.gather())
}

struct Families(Registry);

impl Families {
    /// Registers a family of samples: counters if `name` ends in `_total`, and gauges otherwise.
    fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> Result<()> {
        let samples = samples.into_iter();
        if name.ends_with("_total") {
            let family = CounterVec::new(Opts::new(name, help), &labels)?;
            samples.for_each(|(values, value)| family.with_label_values(&values).inc_by(value));
            self.0.register(Box::new(family))
        } else {
            let family = GaugeVec::new(Opts::new(name, help), &labels)?;
            samples.for_each(|(values, value)| family.with_label_values(&values).set(value));
            self.0.register(Box::new(family))
        }
    }
}
