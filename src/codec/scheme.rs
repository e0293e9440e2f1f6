//! A scheme: how many data and parity fragments a segment becomes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MOST_FRAGMENTS_OF_A_KIND: usize = 20;

/// Always within 1+1 to 20+20, also when it was read from a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(usize, usize)", into = "(usize, usize)")]
pub struct Scheme {
    data: u8,
    parity: u8,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a scheme is DATA+PARITY, each from 1 to {MOST_FRAGMENTS_OF_A_KIND}, such as 4+2")]
pub struct InvalidScheme;

impl Scheme {
    pub fn new(data: usize, parity: usize) -> Result<Self, InvalidScheme> {
        let allowed = 1..=MOST_FRAGMENTS_OF_A_KIND;
        if !allowed.contains(&data) || !allowed.contains(&parity) {
            return Err(InvalidScheme);
        }
        Ok(Self { data: data as u8, parity: parity as u8 })
    }

    /// A sound default for a pool of this many devices.
    pub fn suited_to(devices: usize) -> Result<Self, InvalidScheme> {
        let parity = match devices {
            ..=4 => 1,
            5..=10 => 2,
            11..=13 => 3,
            _ => 4,
        };
        Self::new(devices.saturating_sub(parity).min(10), parity)
    }

    pub fn data(self) -> usize {
        self.data.into()
    }

    pub fn parity(self) -> usize {
        self.parity.into()
    }

    pub fn width(self) -> usize {
        self.data() + self.parity()
    }

    /// How many archives must be committed for a put to succeed.
    pub fn quorum(self) -> usize {
        self.data() + 1
    }

    /// The scheme to write when only `devices` are online: this one while a quorum can land.
    pub fn fitted_to(self, devices: usize) -> Option<Self> {
        if devices >= self.quorum() { Some(self) } else { self.narrowed_to(devices) }
    }

    /// The widest scheme that has at most `devices` fragments. It gives up data before parity.
    pub fn narrowed_to(self, devices: usize) -> Option<Self> {
        let width = devices.min(self.width());
        let data = width.saturating_sub(self.parity()).max(1);
        Self::new(data, width.saturating_sub(data)).ok()
    }
}

impl TryFrom<(usize, usize)> for Scheme {
    type Error = InvalidScheme;

    fn try_from((data, parity): (usize, usize)) -> Result<Self, InvalidScheme> {
        Self::new(data, parity)
    }
}

impl From<Scheme> for (usize, usize) {
    fn from(scheme: Scheme) -> Self {
        (scheme.data(), scheme.parity())
    }
}

impl FromStr for Scheme {
    type Err = InvalidScheme;

    fn from_str(text: &str) -> Result<Self, InvalidScheme> {
        let (data, parity) = text.split_once('+').ok_or(InvalidScheme)?;
        let count = |word: &str| word.trim().parse().map_err(|_| InvalidScheme);
        Self::new(count(data)?, count(parity)?)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn schemes_parse_within_their_limits_only() {
        assert_eq!(" 4 + 2 ".parse(), Scheme::new(4, 2));
        assert_eq!("20+20".parse::<Scheme>().map(Scheme::width), Ok(40));
        for bad in ["", "4", "0+1", "4+0", "21+1", "4+2+1", "4-2", "260+2"] {
            assert_eq!(bad.parse::<Scheme>(), Err(InvalidScheme), "{bad}");
        }
    }

    #[test]
    fn a_narrower_scheme_always_has_parity() {
        let fitted = |scheme: &str, devices| {
            scheme.parse::<Scheme>().unwrap().fitted_to(devices).map(|scheme| scheme.to_string())
        };
        assert_eq!(fitted("4+2", 5).as_deref(), Some("4+2"));
        assert_eq!(fitted("4+2", 4).as_deref(), Some("2+2"));
        assert_eq!(fitted("2+1", 2).as_deref(), Some("1+1"));
        assert_eq!(fitted("1+1", 1), None);
        assert_eq!(fitted("4+2", 0), None);
    }
}
