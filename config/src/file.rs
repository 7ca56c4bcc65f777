//! Reading and writing whole files, and finding their text encoding.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::ConfigError;

/// Above the largest committee, and a stop for a path such as `/dev/zero`.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// Gives the file's bytes to `parse`, and names the file in any error.
pub(crate) fn load<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, ConfigError>,
) -> Result<T, ConfigError> {
    read(path)
        .and_then(|bytes| parse(&bytes))
        .map_err(|error| error.in_file(path))
}

fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::new(format!("cannot read the file: {cause}")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(ConfigError::new(format!(
            "the file is larger than {} MiB",
            MAX_FILE_BYTES >> 20
        )));
    }
    Ok(bytes)
}

pub(crate) fn save(path: &Path, value: &impl serde::Serialize) -> Result<(), ConfigError> {
    serde_json::to_string_pretty(value)
        .map_err(std::io::Error::from)
        .and_then(|text| std::fs::write(path, text + "\n"))
        .map_err(|cause| ConfigError::new(format!("cannot write the file: {cause}")).in_file(path))
}

/// Decodes UTF-8 or UTF-16. JSON starts with an ASCII character, so a zero in the first two bytes
/// shows UTF-16 and its byte order even without a mark.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String, ConfigError> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(ConfigError::new("the file is UTF-32; save it as UTF-8"));
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|cause| {
            let valid = &bytes[..cause.utf8_error().valid_up_to()];
            let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
            ConfigError::new(format!(
                "line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8"
            ))
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, ConfigError> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| ConfigError::new("the file is damaged UTF-16; save it as UTF-8"))
}
