//! `locate`: where a file's archives are.

use std::fmt::Write as _;
use std::path::Path;

use bytesize::ByteSize;

use super::CliError;
use super::report::{self, escaped, table};
use super::target::Target;
use crate::admin::Located;
use crate::control::{Reply, Request};
use crate::plural::counted;
use crate::pool::Access;

pub fn run(path: &Path, pool: Option<&Path>, json: bool) -> Result<(), CliError> {
    let (target, file) = Target::of_path(path, pool, Access::Read)?;
    let Reply::Located(located) = target.ask(&Request::Locate(file), &mut drop)? else {
        return Err(CliError::UnexpectedReply);
    };
    report::print(&if json { report::json(&located) } else { describe(path, &located) })
}

fn describe(path: &Path, located: &Located) -> String {
    let mut text = format!(
        "{path:?}: {} in {}; new data gets policy {:?}\n",
        counted(located.size, "byte"),
        counted(located.objects.len(), "object"),
        located.policy
    );
    for object in &located.objects {
        let length = ByteSize(object.length.into());
        let _ = writeln!(
            text,
            "\nobject {}: {length}, policy {:?}, {}, margin {}",
            object.id, object.policy, object.scheme, object.margin
        );
        let mut rows = vec![["index", "device", "archive", ""].map(String::from)];
        rows.extend(object.archives.iter().map(|archive| {
            let remark = if archive.damaged {
                "damaged"
            } else if archive.durable {
                ""
            } else {
                "not durable"
            };
            [archive.index.to_string(), archive.device.to_string(), escaped(&archive.path), remark.into()]
        }));
        text += &table(&rows);
    }
    text
}
