//! Reads an INI file as Python's configparser does for Swift.
//!
//! The INI crates differ from it in `[DEFAULT]`, in continued lines and in `%(name)s`.

use std::collections::BTreeMap;

const DEFAULT_SECTION: &str = "DEFAULT";
/// `MAX_DEPTH` and `MAX_SUBSTITUTIONS` bound how far a chain of `%(name)s` can expand a small file.
const MAX_DEPTH: usize = 10;
const MAX_SUBSTITUTIONS: usize = 100;

pub struct Section {
    pub name: String,
    /// By key, in lower case.
    own: BTreeMap<String, String>,
}

/// Sections in the order of their first headers. A repeated header adds to the first section of its name.
pub struct Ini(Vec<Section>);

impl Section {
    /// The section's own keys, without those that it gets from `[DEFAULT]`.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.own.keys().map(String::as_str)
    }
}

impl Ini {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut sections: Vec<Section> = Vec::new();
        let (mut current, mut last_key) = (None::<usize>, None::<(String, usize)>);
        for (number, line) in (1..).zip(text.lines()) {
            let (content, indent) =
                (line.trim(), line.chars().take_while(|letter| letter.is_whitespace()).count());
            if content.is_empty() || content.starts_with(['#', ';']) {
                continue;
            }
            if let Some((section, (key, _))) =
                current.zip(last_key.as_ref().filter(|(_, depth)| indent > *depth))
            {
                sections[section].own.entry(key.clone()).or_default().extend(["\n", content]);
            } else if let Some((name, _)) = content.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                current = sections.iter().position(|section| section.name == name).or_else(|| {
                    sections.push(Section { name: name.into(), own: BTreeMap::new() });
                    Some(sections.len() - 1)
                });
                last_key = None;
            } else {
                let section = current.ok_or(format!("line {number} comes before any [section]"))?;
                let pair = content.split_once(['=', ':']).filter(|(key, _)| !key.is_empty());
                let (key, value) =
                    pair.ok_or(format!("line {number} is neither a [section] nor `key = value`"))?;
                let key = key.trim().to_lowercase();
                sections[section].own.insert(key.clone(), value.trim().into());
                last_key = Some((key, indent));
            }
        }
        Ok(Self(sections))
    }

    pub fn sections(&self) -> impl Iterator<Item = &Section> {
        self.0.iter().filter(|section| section.name != DEFAULT_SECTION)
    }

    /// A comment after the value is left out, as Python 2 did: no value that is read here has `#` or `;`.
    pub fn get(&self, section: &Section, key: &str) -> Result<Option<String>, String> {
        let mut substitutions = 0;
        let expanded = self.raw(section, key).map(|raw| self.expand(section, raw, 0, &mut substitutions));
        expanded.transpose().map_err(|problem| format!("{key} {problem}"))
    }

    fn raw<'a>(&'a self, section: &'a Section, key: &str) -> Option<&'a str> {
        let defaults = self.0.iter().find(|section| section.name == DEFAULT_SECTION);
        let value = section.own.get(key).or_else(|| defaults?.own.get(key))?;
        let is_comment = |at: &usize| *at == 0 || value[..*at].ends_with([' ', '\t']);
        let comment = value.match_indices(['#', ';']).map(|(at, _)| at).find(is_comment);
        Some(value[..comment.unwrap_or(value.len())].trim())
    }

    fn expand(
        &self,
        section: &Section,
        mut raw: &str,
        depth: usize,
        substitutions: &mut usize,
    ) -> Result<String, String> {
        let mut value = String::new();
        while let Some((before, rest)) = raw.split_once('%') {
            value += before;
            if let Some(after) = rest.strip_prefix('%') {
                value.push('%');
                raw = after;
                continue;
            }
            let reference = rest.strip_prefix('(').and_then(|rest| rest.split_once(")s"));
            let (key, after) = reference.ok_or("has a % that starts neither %% nor %(name)s")?;
            *substitutions += 1;
            if depth >= MAX_DEPTH || *substitutions > MAX_SUBSTITUTIONS {
                return Err("refers to itself, or to too many others".into());
            }
            let other = self
                .raw(section, &key.to_lowercase())
                .ok_or(format!("refers to {key:?}, which is not set"))?;
            value += &self.expand(section, other, depth + 1, substitutions)?;
            raw = after;
        }
        Ok(value + raw)
    }
}
