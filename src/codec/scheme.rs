//! A scheme: how many data and parity fragments a segment becomes, and how often each is stored.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Indexes;

/// The limit on a scheme's data fragments, and again on its parity fragments.
pub const MAX_FRAGMENTS_OF_A_KIND: usize = 20;

/// Always within 1+1 to 20+20, also when it was read from a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(usize, usize, usize)", into = "(usize, usize, usize)")]
pub struct Scheme {
    data: u8,
    parity: u8,
    duplication: u8,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidScheme {
    #[error("a scheme is DATA+PARITY, each from 1 to {MAX_FRAGMENTS_OF_A_KIND}, such as 4+2")]
    Counts,
    #[error("a duplication factor is 1 or more, and gives at most {} fragments in all", Indexes::CAPACITY)]
    Duplication,
}

impl Scheme {
    pub fn new(data: usize, parity: usize) -> Result<Self, InvalidScheme> {
        let allowed = 1..=MAX_FRAGMENTS_OF_A_KIND;
        if !allowed.contains(&data) || !allowed.contains(&parity) {
            return Err(InvalidScheme::Counts);
        }
        Ok(Self { data: data as u8, parity: parity as u8, duplication: 1 })
    }

    /// Each fragment is stored this many times, under indexes that are k+m apart.
    pub fn duplicated(self, duplication: usize) -> Result<Self, InvalidScheme> {
        if !(1..=Indexes::CAPACITY / self.distinct()).contains(&duplication) {
            return Err(InvalidScheme::Duplication);
        }
        Ok(Self { duplication: duplication as u8, ..self })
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

    pub fn duplication(self) -> usize {
        self.duplication.into()
    }

    /// How many different fragments a segment has.
    pub fn distinct(self) -> usize {
        self.data() + self.parity()
    }

    /// How many archives an object has.
    pub fn width(self) -> usize {
        self.distinct() * self.duplication()
    }

    /// The widest scheme that has at most `devices` fragments. It gives up duplicates first, then
    /// data, and parity last.
    pub fn narrowed_to(self, devices: usize) -> Option<Self> {
        if devices >= self.distinct() {
            return self.duplicated((devices / self.distinct()).min(self.duplication())).ok();
        }
        let data = devices.saturating_sub(self.parity()).max(1);
        Self::new(data, devices.saturating_sub(data)).ok()
    }
}

impl TryFrom<(usize, usize, usize)> for Scheme {
    type Error = InvalidScheme;

    fn try_from((data, parity, duplication): (usize, usize, usize)) -> Result<Self, InvalidScheme> {
        Self::new(data, parity)?.duplicated(duplication)
    }
}

impl From<Scheme> for (usize, usize, usize) {
    fn from(scheme: Scheme) -> Self {
        (scheme.data(), scheme.parity(), scheme.duplication())
    }
}

impl FromStr for Scheme {
    type Err = InvalidScheme;

    fn from_str(text: &str) -> Result<Self, InvalidScheme> {
        let (counts, duplication) = text.split_once(['x', 'X']).unwrap_or((text, "1"));
        let (data, parity) = counts.split_once('+').ok_or(InvalidScheme::Counts)?;
        let count = |word: &str| word.trim().parse().map_err(|_| InvalidScheme::Counts);
        (count(data)?, count(parity)?, count(duplication)?).try_into()
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)?;
        if self.duplication > 1 { write!(f, "x{}", self.duplication) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn schemes_parse_within_their_limits_only() {
        assert_eq!(" 4 + 2 ".parse(), Scheme::new(4, 2));
        assert_eq!("20+20".parse::<Scheme>().map(Scheme::width), Ok(40));
        assert_eq!("4+2x2".parse::<Scheme>().map(Scheme::width), Ok(12));
        for bad in ["", "4", "0+1", "4+0", "21+1", "4+2+1", "4-2", "260+2", "4+2x"] {
            assert_eq!(bad.parse::<Scheme>(), Err(InvalidScheme::Counts), "{bad}");
        }
        for bad in ["4+2x0", "20+20x4", "1+1x300"] {
            assert_eq!(bad.parse::<Scheme>(), Err(InvalidScheme::Duplication), "{bad}");
        }
    }
}
