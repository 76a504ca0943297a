//! Opens files as people keep them: compressed, piped, or saved by a spreadsheet.

use crate::text::printable;
use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

/// The start of a file that is looked at to tell its format.
const HEAD: usize = 1 << 16;
const MAX_UNZIPPED: u64 = 128 << 20;
const NO_TEXT: &str = "it is a workbook or a ZIP archive: save it as CSV, or unpack it";

pub type Bytes = BufReader<Box<dyn Read + Send>>;

pub struct Input {
    pub name: String,
    /// Its first `fill_buf` gives the whole head, even from a pipe.
    pub bytes: Bytes,
}

fn with_head(mut source: impl Read + Send + 'static) -> io::Result<Bytes> {
    let mut head: Vec<u8> = Vec::new();
    // A compressed file that is cut short fails again when reading gets that far.
    if let Err(error) = source.by_ref().take(HEAD as u64).read_to_end(&mut head)
        && (head.is_empty() || error.kind() != ErrorKind::UnexpectedEof)
    {
        return Err(error);
    }
    Ok(BufReader::with_capacity(HEAD, Box::new(Cursor::new(head).chain(source))))
}

/// The one file in a ZIP archive.
fn unzip(source: impl Read) -> Result<Vec<u8>> {
    let limited = |source: &mut dyn Read| {
        let mut bytes: Vec<u8> = Vec::new();
        source.take(MAX_UNZIPPED + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_UNZIPPED, "it is longer than {} MiB", MAX_UNZIPPED >> 20);
        Ok(bytes)
    };
    let mut archive = zip::ZipArchive::new(Cursor::new(limited(&mut { source })?))?;
    ensure!(archive.len() == 1, "it holds {} files", archive.len());
    limited(&mut archive.by_index(0)?)
}

/// A bar on standard error, if that is a terminal.
pub fn progress(length: Option<u64>, message: String) -> ProgressBar {
    let template =
        if length.is_some() { "{msg} {wide_bar} {percent}% {eta}" } else { "{msg} {spinner}" };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = length.map_or_else(ProgressBar::new_spinner, ProgressBar::new);
    bar.with_style(style).with_message(message).with_finish(ProgressFinish::AndClear)
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin());
        }
        let name = printable(path.as_os_str().as_encoded_bytes());
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        let length = Some(file.metadata()?.len()).filter(|part| *part > 0);
        Self::new(&name, progress(length, name.clone()).wrap_read(file))
    }

    pub fn new(name: &str, source: impl Read + Send + 'static) -> Result<Self> {
        let open = || {
            let mut bytes = with_head(source)?;
            match bytes.fill_buf()? {
                [0x1f, 0x8b, ..] => Ok(with_head(MultiGzDecoder::new(bytes))?),
                [b'P', b'K', 3, 4, ..] => {
                    Ok(with_head(Cursor::new(unzip(bytes).context(NO_TEXT)?))?)
                }
                [0xd0, 0xcf, 0x11, 0xe0, ..] => bail!(NO_TEXT),
                [0x28, 0xb5, 0x2f, 0xfd, ..] | [0xfd, b'7', b'z', ..] | [b'B', b'Z', b'h', ..] => {
                    bail!(
                        "only gzip and ZIP are unpacked here: unpack it into a pipe, and give - as the file"
                    )
                }
                _ => Ok(bytes),
            }
        };
        Ok(Self {
            name: name.to_owned(),
            bytes: open().with_context(|| format!("cannot read {name}"))?,
        })
    }

    /// Turns text that has a byte-order mark into UTF-8 without one.
    pub fn decoded(self) -> Result<Self> {
        let decoder =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(self.bytes);
        Ok(Self { bytes: with_head(decoder)?, name: self.name })
    }
}
