//! Finds each server's password: in the file that the URL names, or else where libpq looks.

use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tokio_postgres::config::Host;

use super::{Server, read_text, variable};
use crate::meta::DatabaseError;

#[derive(Clone, Copy)]
pub struct Login<'a> {
    pub database: &'a str,
    pub user: &'a str,
}

pub enum Passwords {
    ForAll(Vec<u8>),
    File(Vec<Line>),
}

/// `HOST:PORT:DATABASE:USER:PASSWORD`.
pub struct Line {
    /// `None` is a `*`, which matches anything.
    patterns: [Option<Vec<u8>>; 4],
    password: Vec<u8>,
}

/// Takes the next field off a line. A backslash escapes the byte after it.
fn take_field(rest: &mut &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    loop {
        *rest = match *rest {
            [] | [b':', ..] => return field,
            [b'\\', byte, after @ ..] | [byte, after @ ..] => {
                field.push(*byte);
                after
            }
        };
    }
}

impl Line {
    fn parse(mut rest: &[u8]) -> Option<Self> {
        while let Some(shorter) = rest.strip_suffix(b"\r") {
            rest = shorter;
        }
        let mut pattern = || {
            let is_wildcard = rest.starts_with(b"*:");
            let field = take_field(&mut rest);
            rest = rest.strip_prefix(b":")?;
            Some((!is_wildcard).then_some(field))
        };
        let patterns = [pattern()?, pattern()?, pattern()?, pattern()?];
        Some(Self { patterns, password: take_field(&mut rest) })
    }

    fn matches(&self, host: &[u8], port: u16, login: Login) -> bool {
        let port = port.to_string();
        let wanted = [host, port.as_bytes(), login.database.as_bytes(), login.user.as_bytes()];
        self.patterns
            .iter()
            .zip(wanted)
            .all(|(pattern, wanted)| pattern.as_ref().is_none_or(|own| own == wanted))
    }
}

fn read_private(path: &Path) -> std::io::Result<Vec<u8>> {
    if path.metadata()?.mode() & 0o077 != 0 {
        return Err(std::io::Error::other("others may read it; `chmod 600` mends that"));
    }
    read_text(path)
}

impl Passwords {
    pub fn read(file: Option<&Path>) -> Result<Self, DatabaseError> {
        if let Some(password) = variable("PGPASSWORD").filter(|_| file.is_none()) {
            return Ok(Self::ForAll(password.into_vec()));
        }
        let named = file.map(PathBuf::from).or_else(|| variable("PGPASSFILE").map(PathBuf::from));
        let Some(path) = named.clone().or_else(|| Some(std::env::home_dir()?.join(".pgpass"))) else {
            return Ok(Self::File(Vec::new()));
        };
        match read_private(&path) {
            Ok(text) => Ok(Self::parse(&text)),
            Err(error) if error.kind() == ErrorKind::NotFound && named.is_none() => {
                Ok(Self::File(Vec::new()))
            }
            Err(error) => {
                Err(DatabaseError::Settings(format!("cannot use the password file {path:?}: {error}")))
            }
        }
    }

    fn parse(text: &[u8]) -> Self {
        let lines = text.split(|byte| *byte == b'\n').filter(|line| !line.starts_with(b"#"));
        Self::File(lines.filter_map(Line::parse).collect())
    }

    /// The password on the first line that matches.
    pub fn find(&self, server: &Server, login: Login) -> Option<&[u8]> {
        let lines = match self {
            Self::ForAll(password) => return Some(password),
            Self::File(lines) => lines,
        };
        let matching = |host| lines.iter().filter(move |line| line.matches(host, server.port, login));
        let host = match &server.host {
            Host::Tcp(name) => name.as_bytes(),
            // libpq matches `localhost` only for its default socket directory, which differs from build to
            // build. So any directory without a line of its own counts as `localhost`.
            Host::Unix(directory) => Some(directory.as_os_str().as_bytes())
                .filter(|directory| matching(directory).any(|line| line.patterns[0].is_some()))
                .unwrap_or(b"localhost"),
        };
        matching(host).next().map(|line| &line.password[..]).filter(|password| !password.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::DatabaseAddress;

    fn found(hosts: &str, text: &[u8]) -> Vec<Option<Vec<u8>>> {
        let address: DatabaseAddress = format!("postgres://{hosts}/tank").parse().unwrap();
        let (passwords, login) = (Passwords::parse(text), Login { database: "tank", user: "anna" });
        address.servers.iter().map(|server| passwords.find(server, login).map(Vec::from)).collect()
    }

    #[test]
    fn the_first_line_of_a_password_file_that_fits_counts() {
        let text =
            b"# n\xf6te\ndb:1:*:*:no\n*:*:*:*\n\\*:*:*:*:no\ndb:5432:*:anna:a\\:b\\\\ \r\n*:*:*:*:later";
        assert_eq!(found("db", text), [Some(b"a:b\\ ".into())]);
    }

    #[test]
    fn each_host_and_port_has_its_own_line() {
        let text = b"a:1:*:*:one\na:2:*:*:two:note\n\\:\\:1:*:tank:anna:three\\\nb:*:*:bert:no";
        let expected = [Some("one"), Some("two"), Some("three\\"), None].map(|text| text.map(Vec::from));
        assert_eq!(found("a:1,a:2,[::1],b", text), expected);
    }

    #[test]
    fn a_socket_is_its_directory_or_else_localhost() {
        let text = b"localhost:*:*:*:local\n/own:*:*:*:own\n*:*:*:*:any";
        assert_eq!(found("%2Fown,%2Frun", text), ["own", "local"].map(|text| Some(text.into())));
    }
}
