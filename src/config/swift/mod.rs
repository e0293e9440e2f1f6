//! Maps the `[storage-policy:N]` sections of a swift.conf to policies.

mod ini;

use std::path::Path;

use ini::{Ini, Section};

use crate::archive::{Layout, SegmentSize};
use crate::codec::{CodeType, Scheme};
use crate::config::{ConfigError, NewPolicy, text};

const PREFIX: &str = "storage-policy:";
const COMMON_KEYS: [&str; 4] = ["name", "policy_type", "default", "deprecated"];
const ERASURE_KEYS: [&str; 5] = [
    "ec_type",
    "ec_num_data_fragments",
    "ec_num_parity_fragments",
    "ec_object_segment_size",
    "ec_duplication_factor",
];

pub struct SwiftPolicy {
    pub section: String,
    /// The policy that the section maps to, or why it maps to none.
    pub policy: Result<NewPolicy, String>,
    /// What was assumed, changed or left out.
    pub notes: Vec<String>,
}

struct Mapper<'a> {
    ini: &'a Ini,
    section: &'a Section,
    notes: Vec<String>,
}

/// Swift keeps a replication policy's count of `replicas` in its ring, not in this file.
pub fn read_swift_conf(path: &Path, replicas: usize) -> Result<Vec<SwiftPolicy>, ConfigError> {
    let policies =
        SwiftPolicy::parse_all(&text::read(path).map_err(ConfigError::io("read", path))?, replicas);
    policies.map_err(|problem| ConfigError::BadSwiftConf { path: path.into(), problem })
}

fn code_named(ec_type: &str) -> Option<CodeType> {
    match ec_type {
        "liberasurecode_rs_vand" | "jerasure_rs_vand" | "isa_l_rs_vand" | "isa_l_rs_vand_inv" => {
            Some(CodeType::RsVand)
        }
        "jerasure_rs_cauchy" | "isa_l_rs_cauchy" => Some(CodeType::RsCauchy),
        "flat_xor_hd" | "flat_xor_hd_3" => Some(CodeType::FlatXor3),
        "flat_xor_hd_4" => Some(CodeType::FlatXor4),
        _ => None,
    }
}

impl SwiftPolicy {
    pub fn parse_all(bytes: &[u8], replicas: usize) -> Result<Vec<Self>, String> {
        let ini = Ini::parse(&text::decode(bytes)?)?;
        let map = |section: &Section| {
            let mut mapper = Mapper { ini: &ini, section, notes: Vec::new() };
            Self { section: section.name.clone(), policy: mapper.policy(replicas), notes: mapper.notes }
        };
        // A section whose name is misspelt is reported, though Swift would pass over it.
        let is_meant = |section: &&Section| {
            section.name.trim().to_lowercase().replace('_', "-").starts_with("storage-policy")
        };
        let policies: Vec<_> = ini.sections().filter(is_meant).map(map).collect();
        if policies.is_empty() { Err(format!("it has no [{PREFIX}N] section")) } else { Ok(policies) }
    }
}

impl Mapper<'_> {
    fn policy(&mut self, replicas: usize) -> Result<NewPolicy, String> {
        let index = self.section.name.strip_prefix(PREFIX).and_then(|index| index.trim().parse::<u32>().ok());
        let index = index.ok_or(format!("Swift reads only sections named [{PREFIX}N], with N a number"))?;
        let name = self.text("name")?.ok_or("it has no name")?;
        let policy_type = self.text("policy_type")?.unwrap_or("replication".into());
        let (layout, used_keys) = match &*policy_type.to_lowercase() {
            "erasure_coding" => (self.erasure_layout()?, &ERASURE_KEYS[..]),
            "replication" => (self.replicated_layout(replicas, index)?, &[][..]),
            _ => {
                return Err(format!("policy_type {policy_type:?} is neither replication nor erasure_coding"));
            }
        };
        for key in self.section.keys().filter(|key| !COMMON_KEYS.contains(key) && !used_keys.contains(key)) {
            self.notes.push(format!("{key} is left out: it has no meaning for this policy in ecfs"));
        }
        if self.is_set("default")? {
            self.notes
                .push("default is left out: to make it so, run `ecfs policy set` on the mount point".into());
        }
        let is_deprecated = self.is_set("deprecated")?;
        Ok(NewPolicy {
            is_elastic: false,
            name,
            layout,
            compression: None,
            repair_threshold: None,
            devices: Vec::new(),
            is_deprecated,
        })
    }

    fn replicated_layout(&mut self, replicas: usize, index: u32) -> Result<Layout, String> {
        let ring = if index == 0 { "object.ring.gz".into() } else { format!("object-{index}.ring.gz") };
        self.notes.push(format!(
            "replication, taken as {replicas} copies: Swift has the count in {ring}; see --replicas"
        ));
        let scheme = Scheme::new(1, replicas.saturating_sub(1)).map_err(|error| error.to_string())?;
        Ok(Layout { code: CodeType::RsVand, scheme, segment_size: SegmentSize::DEFAULT })
    }

    fn erasure_layout(&mut self) -> Result<Layout, String> {
        let ec_type = self.text("ec_type")?.ok_or("it has no ec_type")?;
        let code = code_named(&ec_type.to_lowercase())
            .ok_or(format!("ecfs has no code like ec_type {ec_type:?}"))?;
        self.notes.push(format!("ec_type {ec_type} is taken as {code}"));
        let required = |key| self.number(key)?.ok_or(format!("it has no {key}"));
        let (data, parity) = (required("ec_num_data_fragments")?, required("ec_num_parity_fragments")?);
        let duplication = self.number("ec_duplication_factor")?.unwrap_or(1);
        let scheme = Scheme::try_from((data, parity, duplication));
        let scheme =
            scheme.map_err(|error| format!("{data}+{parity}x{duplication} is out of range: {error}"))?;

        let wanted = self.number("ec_object_segment_size")?.unwrap_or(SegmentSize::DEFAULT.bytes());
        let segment_size = SegmentSize::nearest_to(wanted as u64);
        if segment_size.bytes() != wanted {
            self.notes.push(format!(
                "ec_object_segment_size {wanted} is out of range, and taken as {}",
                segment_size.bytes()
            ));
        }
        Layout::try_from((code, scheme, segment_size)).map_err(|error| error.to_string())
    }

    fn text(&self, key: &str) -> Result<Option<String>, String> {
        Ok(self.ini.get(self.section, key)?.filter(|value| !value.is_empty()))
    }

    /// The number under `key`. As in Python, it may have underscores: `1_048_576`.
    fn number(&self, key: &str) -> Result<Option<usize>, String> {
        let parse = |text: String| {
            let number = text.replace('_', "").parse().ok().filter(|number| *number > 0);
            number.ok_or(format!("{key} is {text:?}, which is not a whole number above zero"))
        };
        self.text(key)?.map(parse).transpose()
    }

    fn is_set(&self, key: &str) -> Result<bool, String> {
        Ok(self
            .text(key)?
            .is_some_and(|value| ["true", "1", "yes", "on", "t", "y"].contains(&&*value.to_lowercase())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mapped(text: &str) -> Vec<String> {
        let describe = |NewPolicy { name, layout, is_deprecated, .. }| {
            format!(
                "{name} {layout} {}{}",
                layout.segment_size.bytes(),
                if is_deprecated { " deprecated" } else { "" }
            )
        };
        let policies = SwiftPolicy::parse_all(text.as_bytes(), 3).unwrap();
        policies.into_iter().map(|swift| swift.policy.map_or_else(|problem| problem, describe)).collect()
    }

    #[test]
    fn a_file_is_read_as_configparser_reads_it() {
        let text = "\u{feff}[DEFAULT]\r\npolicy_type = erasure_coding\r\nparity = 4\r\n\
            [swift-hash]\nswift_hash_path_suffix = 100% odd\n\
            ; a comment\n[storage-policy:0] trailing\n  NAME : gold\n  policy_type=replication\n  aliases = a,\n     b\n\
            #[storage-policy:1]\n[storage-policy:2]\nname = first\nname = ec%(ec_num_data_fragments)s-%(parity)s\n\
            ec_type =\n   isa_l_rs_cauchy\nec_num_data_fragments = 10 ; ten\nec_num_parity_fragments = %(parity)s\n\
            ec_object_segment_size = 524_288\n[storage-policy:2]\nec_duplication_factor = +2\ndeprecated = Y\n";
        assert_eq!(mapped(text), ["gold rs_vand 1+2 1048576", "ec10-4 rs_cauchy 10+4x2 524288 deprecated"]);
    }

    #[test]
    fn what_cannot_be_mapped_is_named() {
        let erasure = |rest: &str| {
            let head =
                "[storage-policy:1]\nname = a\npolicy_type = erasure_coding\nec_type = jerasure_rs_vand";
            mapped(&format!("{head}\nec_num_data_fragments = 4\nec_num_parity_fragments = 2\n{rest}"))
                .remove(0)
        };
        assert_eq!(erasure("ec_object_segment_size = 99999999"), "a rs_vand 4+2 16777216");
        for (rest, expected) in [
            ("ec_type = libphazr", "no code like ec_type \"libphazr\""),
            ("ec_type = flat_xor_hd_4", "flat_xor_hd_4 cannot have 4+2"),
            ("ec_num_data_fragments = 28", "28+2x1 is out of range"),
            ("ec_num_parity_fragments = two", "ec_num_parity_fragments is \"two\""),
            ("ec_num_parity_fragments =", "no ec_num_parity_fragments"),
            ("name = %(name)s", "name refers to itself"),
            ("policy_type = tape", "\"tape\" is neither"),
        ] {
            assert!(erasure(rest).contains(expected), "{}", erasure(rest));
        }
        let problem = |text: &str| SwiftPolicy::parse_all(text.as_bytes(), 3).err().unwrap();
        assert_eq!(problem("name = a"), "line 1 comes before any [section]");
        assert_eq!(problem("[a]\nwords"), "line 2 is neither a [section] nor `key = value`");
        assert_eq!(problem("[swift-hash]"), "it has no [storage-policy:N] section");
    }
}
