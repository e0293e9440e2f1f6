//! Where a device is: a path, `ecfs://HOST:PORT/NAME` or `s3://BUCKET/PREFIX`.

use super::bucket::BucketAddress;
use super::node::NodeAddress;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Directory,
    Node,
    /// A bucket cannot rename or append, and is slow to answer.
    Bucket,
}

/// A location that is not a path.
pub enum Address {
    Node(NodeAddress),
    Bucket(BucketAddress),
}

impl Medium {
    pub fn of(location: &str) -> Self {
        match location.split_once("://") {
            Some(("ecfs", _)) => Self::Node,
            Some(("s3", _)) => Self::Bucket,
            _ => Self::Directory,
        }
    }
}

impl Address {
    /// `None` for a path. The error says what is wrong with the spelling.
    pub fn parse(location: &str) -> Result<Option<Self>, String> {
        match location.split_once("://") {
            Some(("ecfs", rest)) => Ok(Some(Self::Node(NodeAddress::parse(rest)?))),
            Some(("s3", rest)) => Ok(Some(Self::Bucket(BucketAddress::parse(rest)?))),
            Some((scheme, _)) if !scheme.contains('/') => {
                Err("a device is a path, ecfs://HOST:PORT/NAME or s3://BUCKET/PREFIX".into())
            }
            _ => Ok(None),
        }
    }

    /// The device's failure domain: a node's host, or a bucket's service.
    pub fn host(&self) -> String {
        match self {
            Self::Node(node) => node.host.clone(),
            Self::Bucket(bucket) => bucket.service(),
        }
    }

    /// A name that all spellings of the location share. Like a path, it starts with the name of any device
    /// that contains it.
    pub fn identity(&self) -> String {
        match self {
            Self::Node(node) => format!("ecfs/{}:{}/{}", node.host, node.port, node.name),
            Self::Bucket(bucket) => format!("s3/{}:/{}/{}", bucket.service(), bucket.bucket, bucket.prefix),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_place_have_one_identity() {
        let identity = |location| Address::parse(location).unwrap().unwrap().identity();
        assert_eq!(identity("ecfs://Nas:7300/disk1/"), identity("ecfs://nas:7300/disk1"));
        assert_eq!(identity("ecfs://[::1]:1/a"), "ecfs/::1:1/a");
        assert_eq!(
            identity("s3://b/p/?endpoint=https://s3.example/&capacity=1T"),
            identity("s3://b/p?endpoint=https://S3.example")
        );
        assert!(Address::parse("/mnt/odd://name").unwrap().is_none());
    }

    #[test]
    fn a_misspelt_location_is_refused_with_what_is_wrong() {
        for (location, words) in [
            ("nfs://host/a", "a device is a path"),
            ("ecfs://host/a", "ecfs://HOST:PORT/NAME"),
            ("ecfs://host:1", "ecfs://HOST:PORT/NAME"),
            ("ecfs://host:1/mnt/a", "last part"),
            ("ecfs://host:1/..", "last part"),
            ("s3:///p", "s3://BUCKET/PREFIX"),
            ("s3://key:secret@b/p", "s3://BUCKET/PREFIX"),
            ("s3://b/../p", "prefix"),
            ("s3://b/p?endpont=x", "\"endpont\""),
            ("s3://b/p?endpoint=s3.example", "https://"),
            ("s3://b/p?credentials=keys", "absolute"),
            ("s3://b/p?capacity=lots", "not a size"),
            ("s3://b/p?timeout=0s", "from 1s"),
            ("s3://b/p?region=a/b", "region"),
            ("s3://b/p?credentials=/keys&environment=B2", "only one"),
        ] {
            let problem = Address::parse(location).err().unwrap();
            assert!(problem.contains(words), "{location}: {problem}");
        }
    }
}
