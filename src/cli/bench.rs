//! `bench codec`: how fast each code type and scheme is on this processor, on one core.

use std::hint::black_box;
use std::time::{Duration, Instant};

use clap::Subcommand;
use serde::Serialize;

use super::{CliError, report};
use crate::archive::SegmentSize;
use crate::codec::{CodeType, Codec, Indexes, Kernel, Scheme};

const RUNS: usize = 5;
const RUN_TIME: Duration = Duration::from_millis(30);

#[derive(Subcommand)]
pub enum BenchCommand {
    /// Compare code types and schemes on this machine
    Codec {
        /// A scheme to measure; may be repeated
        #[arg(long = "scheme", value_name = "K+M", default_values = ["2+1", "4+2", "6+4", "10+4", "10+5", "20+6"])]
        schemes: Vec<Scheme>,
        /// A code type to measure; may be repeated [default: all that have the scheme]
        #[arg(long = "type", value_name = "TYPE")]
        types: Vec<CodeType>,
        /// Measure every kernel that this processor can run, not only the best
        #[arg(long)]
        all_kernels: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Fill a new pool with files that have rows and archives, but no data
    #[cfg(feature = "stand-ins")]
    StandIns { pool: std::path::PathBuf, objects: u64 },
}

#[derive(Serialize)]
struct Measurement {
    #[serde(rename = "type")]
    code: &'static str,
    scheme: String,
    kernel: &'static str,
    tolerance: usize,
    /// The most fragments that are read to rebuild one.
    repair_fragments: usize,
    encode_bytes_per_second: u64,
    /// Measured with as many data fragments lost as the code can bear.
    decode_bytes_per_second: u64,
}

pub fn run(command: BenchCommand) -> Result<(), CliError> {
    match command {
        BenchCommand::Codec { schemes, types, all_kernels, json } => codec(schemes, types, all_kernels, json),
        #[cfg(feature = "stand-ins")]
        BenchCommand::StandIns { pool, objects } => super::stand_ins::run(&pool, objects),
    }
}

fn codec(schemes: Vec<Scheme>, types: Vec<CodeType>, all_kernels: bool, json: bool) -> Result<(), CliError> {
    let types = if types.is_empty() { CodeType::ALL.into() } else { types };
    let kernels = if all_kernels { Kernel::available() } else { vec![Kernel::best()] };
    let mut measurements = Vec::new();
    for scheme in schemes {
        let fitting: Vec<_> = types.iter().filter(|code| code.check(scheme).is_ok()).collect();
        if fitting.is_empty()
            && let Err(unfit) = types[0].check(scheme)
        {
            log::warn!("{unfit}");
        }
        for &code in fitting {
            measurements.extend(kernels.iter().map(|&kernel| measure(code, scheme, kernel)));
        }
    }
    if json {
        return report::print(&report::json(&measurements));
    }
    let rate = |bytes: u64| format!("{:.1} GB/s", bytes as f64 / 1e9);
    let mut rows =
        vec![["scheme", "type", "survives", "repair reads", "encode", "decode", "kernel"].map(String::from)];
    rows.extend(measurements.into_iter().map(|one| {
        let (encode, decode) = (rate(one.encode_bytes_per_second), rate(one.decode_bytes_per_second));
        [
            one.scheme,
            one.code.into(),
            one.tolerance.to_string(),
            one.repair_fragments.to_string(),
            encode,
            decode,
            one.kernel.into(),
        ]
    }));
    report::print(&report::table(&rows))
}

fn measure(code: CodeType, scheme: Scheme, kernel: Kernel) -> Measurement {
    let (codec, tolerance) = (Codec::new(code, scheme, kernel), code.tolerance(scheme));
    let length = SegmentSize::DEFAULT.bytes().div_ceil(scheme.data());
    let mut fragments = vec![0; length * scheme.distinct()];
    fastrand::fill(&mut fragments);
    let (data, parity) = fragments.split_at_mut(length * scheme.data());
    let (data, mut parity): (Vec<_>, Vec<_>) =
        (data.chunks(length).collect(), parity.chunks_mut(length).collect());
    let encode_bytes_per_second = best_rate(|| codec.encode(black_box(&data), &mut parity));

    let distinct = Indexes::below(scheme.distinct());
    let lost = Indexes::below(scheme.data().min(codec.margin(distinct) as usize));
    let recipe = codec.recipe(distinct.minus(lost), lost).expect("no more is lost than the margin");
    let sources: Vec<_> = recipe.sources.iter().map(|index| &fragments[index * length..][..length]).collect();
    let mut decoded = vec![0; length * lost.len()];
    let mut targets: Vec<_> = decoded.chunks_mut(length).collect();
    Measurement {
        code: code.name(),
        scheme: scheme.to_string(),
        kernel: kernel.name(),
        tolerance,
        repair_fragments: codec.repair_fragments(),
        encode_bytes_per_second,
        decode_bytes_per_second: best_rate(|| recipe.apply(black_box(&sources), &mut targets)),
    }
}

/// The best of several runs, in bytes a second. Each call of `work` must process one segment.
fn best_rate(mut work: impl FnMut()) -> u64 {
    let run = |_| {
        let (started, mut segments) = (Instant::now(), 0);
        while started.elapsed() < RUN_TIME {
            work();
            segments += 1;
        }
        ((segments * SegmentSize::DEFAULT.bytes()) as f64 / started.elapsed().as_secs_f64()) as u64
    };
    (0..RUNS).map(run).max().unwrap_or_default()
}
