//! Finds where the body of an HTTP/1.1 message ends (RFC 9112, sections 6 and 7), without changing it.

use httparse::Header;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HttpFramingError {
    #[error("Content-Length is not one decimal number")]
    InvalidContentLength,
    #[error("Content-Length and Transfer-Encoding are both present")]
    AmbiguousLength,
    #[error("the chunked encoding is malformed")]
    MalformedChunk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HttpBodyState {
    /// A body of known length. The value is the number of bytes that remain.
    FixedLength(u64),
    Chunked(ChunkDecoderState),
    UntilClose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkDecoderState {
    /// The decoder is reading the chunk size. The value is the size parsed so far, or `None` before
    /// the first hexadecimal digit.
    Size(Option<u64>),
    Extension(u64),
    SizeLineFeed(u64),
    Data(u64),
    DataCarriageReturn,
    DataLineFeed,
    TrailerStart,
    Trailer,
    TrailerLineFeed,
    FinalLineFeed,
}

/// Returns the comma-separated values of every header called `header_name`.
pub fn list_header_values<'a>(
    http_headers: &'a [Header<'_>],
    header_name: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    http_headers
        .iter()
        .filter(move |http_header| http_header.name.eq_ignore_ascii_case(header_name))
        .flat_map(|http_header| http_header.value.split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
}

impl HttpBodyState {
    pub const EMPTY: Self = Self::FixedLength(0);

    /// Determines the body's framing from `http_headers`. Returns `None` if they have neither a
    /// Content-Length nor a Transfer-Encoding header.
    pub fn from_headers(http_headers: &[Header<'_>]) -> Result<Option<Self>, HttpFramingError> {
        let mut content_length = None;
        for header_value in list_header_values(http_headers, "content-length") {
            let parsed_content_length = str::from_utf8(header_value)
                .ok()
                .filter(|content_length_text| !content_length_text.starts_with('+'))
                .and_then(|content_length_text| content_length_text.parse::<u64>().ok())
                .filter(|parsed_content_length| {
                    content_length.is_none_or(|earlier_content_length_header| {
                        earlier_content_length_header == *parsed_content_length
                    })
                });
            content_length =
                Some(parsed_content_length.ok_or(HttpFramingError::InvalidContentLength)?);
        }
        match (
            list_header_values(http_headers, "transfer-encoding").last(),
            content_length,
        ) {
            (Some(_), Some(_)) => Err(HttpFramingError::AmbiguousLength),
            (Some(transfer_coding), None) if transfer_coding.eq_ignore_ascii_case(b"chunked") => {
                Ok(Some(Self::Chunked(ChunkDecoderState::Size(None))))
            }
            (Some(_), None) => Ok(Some(Self::UntilClose)),
            (None, body_length) => Ok(body_length.map(Self::FixedLength)),
        }
    }

    pub fn is_complete(self) -> bool {
        self == Self::EMPTY
    }

    /// Advances the parser over `bytes`, and returns how many of them belong to the body.
    pub fn consume_bytes(&mut self, bytes: &[u8]) -> Result<usize, HttpFramingError> {
        let mut consumed_len = 0;
        while consumed_len < bytes.len() && !self.is_complete() {
            let available_len = (bytes.len() - consumed_len) as u64;
            match self {
                Self::UntilClose => consumed_len = bytes.len(),
                Self::Chunked(ChunkDecoderState::Data(0)) => {
                    *self = Self::Chunked(ChunkDecoderState::DataCarriageReturn);
                }
                Self::FixedLength(remaining_bytes)
                | Self::Chunked(ChunkDecoderState::Data(remaining_bytes)) => {
                    let data_len = available_len.min(*remaining_bytes);
                    *remaining_bytes -= data_len;
                    consumed_len += data_len as usize;
                }
                Self::Chunked(chunk_decoder_state) => {
                    *self = chunk_decoder_state.handle_byte(bytes[consumed_len])?;
                    consumed_len += 1;
                }
            }
        }
        Ok(consumed_len)
    }
}

impl ChunkDecoderState {
    /// Advances the chunked decoder by one byte. Line endings must be CRLF, so that the recipient
    /// cannot find a different end of the message.
    fn handle_byte(self, byte: u8) -> Result<HttpBodyState, HttpFramingError> {
        Ok(HttpBodyState::Chunked(match (self, byte) {
            (Self::Size(chunk_size), _) if let Some(digit) = char::from(byte).to_digit(16) => {
                let scaled_chunk_size = chunk_size.unwrap_or(0).checked_mul(16);
                Self::Size(Some(
                    scaled_chunk_size.ok_or(HttpFramingError::MalformedChunk)? + u64::from(digit),
                ))
            }
            (Self::Size(Some(chunk_size)) | Self::Extension(chunk_size), b'\r') => {
                Self::SizeLineFeed(chunk_size)
            }
            (Self::SizeLineFeed(0) | Self::TrailerLineFeed, b'\n') => Self::TrailerStart,
            (Self::SizeLineFeed(chunk_size), b'\n') => Self::Data(chunk_size),
            (Self::DataCarriageReturn, b'\r') => Self::DataLineFeed,
            (Self::DataLineFeed, b'\n') => Self::Size(None),
            (Self::TrailerStart, b'\r') => Self::FinalLineFeed,
            (Self::Trailer, b'\r') => Self::TrailerLineFeed,
            (Self::FinalLineFeed, b'\n') => return Ok(HttpBodyState::EMPTY),
            (_, b'\n') => return Err(HttpFramingError::MalformedChunk),
            (Self::Size(Some(chunk_size)), b';' | b' ' | b'\t')
            | (Self::Extension(chunk_size), _) => Self::Extension(chunk_size),
            (Self::TrailerStart | Self::Trailer, _) => Self::Trailer,
            _ => return Err(HttpFramingError::MalformedChunk),
        }))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn chunked_body_end_offset_is_independent_of_read_size() {
        for seed in 0..500 {
            let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
            let mut chunked_message = Vec::new();
            for _ in 0..rng.random_range(0..5) {
                let chunk_size = rng.random_range(1..300);
                let chunk_extension = ["", ";a=b", " ; c"][rng.random_range(0..3)];
                chunked_message.extend(format!("{chunk_size:X}{chunk_extension}\r\n").bytes());
                chunked_message.extend((0..chunk_size).map(|_| b"0\r\n"[rng.random_range(0..3)]));
                chunked_message.extend(b"\r\n");
            }
            let trailer_lines = "Digest: 1\r\n".repeat(rng.random_range(0..3));
            chunked_message.extend(format!("0\r\n{trailer_lines}\r\n").bytes());
            let expected_length = chunked_message.len();
            chunked_message.extend(b"GET http://next/ HTTP/1.1\r\n\r\n");
            let mut body_state = HttpBodyState::Chunked(ChunkDecoderState::Size(None));
            let simulated_read_chunks = chunked_message.chunks(rng.random_range(1..100));
            let consumed_len: usize = simulated_read_chunks
                .map(|bytes| body_state.consume_bytes(bytes).unwrap())
                .sum();
            assert_eq!(
                (consumed_len, body_state),
                (expected_length, HttpBodyState::EMPTY),
                "{seed}"
            );
        }
    }

    #[test]
    fn malformed_chunks_are_rejected() {
        for chunked_message in [
            "\r\n",
            "1\n",
            "1;a\n",
            "1\r\nab",
            "g\r\n",
            "10000000000000000\r\n",
            "0\r\n\n",
        ] {
            let result = HttpBodyState::Chunked(ChunkDecoderState::Size(None))
                .consume_bytes(chunked_message.as_bytes());
            assert_eq!(
                result,
                Err(HttpFramingError::MalformedChunk),
                "{chunked_message:?}"
            );
        }
    }
}
