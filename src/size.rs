//! Sizes as people write them.

/// A bare letter is a power of two, as it is for dd and mount: `1M` is `1MiB`, and `1MB` is less.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let is_bare = text.ends_with(|letter: char| "kmgt".contains(letter.to_ascii_lowercase()));
    let parsed = format!("{text}{}", if is_bare { "iB" } else { "" }).parse::<bytesize::ByteSize>();
    parsed.map(|size| size.0).map_err(|_| format!("{text:?} is not a size, such as 256MiB or 1G"))
}
