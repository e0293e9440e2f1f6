//! What the clients of nodes, buckets and databases have in common.

const MAX_MESSAGE_LETTERS: usize = 300;

#[expect(deprecated, reason = "it lacks post-quantum key exchange, but the other brings a second C library")]
pub fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Shortens text from another host and blanks its control characters, as it ends up on terminals and in logs.
pub fn printable(text: &str) -> String {
    text.chars()
        .take(MAX_MESSAGE_LETTERS)
        .map(|letter| if letter.is_control() { ' ' } else { letter })
        .collect()
}
