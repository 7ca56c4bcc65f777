//! `mrv-node verify`: checks a proof, and only then shows what is in it.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result, bail};
use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use mrv_config::{Committee, Ordering};
use mrv_executor::{Vertex, trace};
use mrv_proof::{Place, Proved, Sink, Trusted};

use super::arguments::VerifyOptions;
use super::say;
use crate::config::load_settings;

/// An unnamed temporary file, for output that is not proved yet.
struct Spool(BufWriter<File>);

impl Spool {
    fn new() -> Result<Self> {
        let file = tempfile::tempfile().context("cannot make a temporary file")?;
        Ok(Self(BufWriter::new(file)))
    }

    fn copy_to(self, output: &mut impl Write) -> io::Result<()> {
        let mut file = self.0.into_inner()?;
        file.rewind()?;
        io::copy(&mut file, output)?;
        output.flush()
    }
}

/// Lets a pipe be read twice, by keeping what has come from it.
struct Replay {
    /// Until it is rewound.
    pipe: Option<Box<dyn Read>>,
    copy: File,
}

impl Replay {
    fn open(path: &Path) -> io::Result<Self> {
        let pipe: Box<dyn Read> = match (path != Path::new("-")).then(|| File::open(path)) {
            None => Box::new(io::stdin().lock()),
            Some(file) => match file? {
                copy if copy.metadata()?.is_file() => return Ok(Self { pipe: None, copy }),
                pipe => Box::new(pipe),
            },
        };
        let (pipe, copy) = (Some(pipe), tempfile::tempfile()?);
        Ok(Self { pipe, copy })
    }
}

impl Read for Replay {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(pipe) = &mut self.pipe else {
            return self.copy.read(buffer);
        };
        let length = pipe.read(buffer)?;
        self.copy.write_all(&buffer[..length]).map(|()| length)
    }
}

impl Seek for Replay {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.pipe = None;
        self.copy.seek(position)
    }
}

struct Contents<'a> {
    options: &'a VerifyOptions,
    trusted: &'a Trusted,
    trace: Option<Spool>,
    has_commits: bool,
    transactions: Option<Spool>,
}

impl Sink for Contents<'_> {
    fn wants(&self, blocks: &RangeInclusive<u64>) -> bool {
        let (from, to) = (self.options.from, self.options.to);
        from.is_none_or(|from| from == *blocks.start()) && to.is_none_or(|to| to == *blocks.end())
    }

    fn transaction(&mut self, place: Place, transaction: &[u8]) -> io::Result<()> {
        let Some(Spool(lines)) = &mut self.transactions else {
            return Ok(());
        };
        let (block, vertex, position) = (place.block, place.vertex, place.position);
        let text = Base64Display::new(transaction, &STANDARD);
        writeln!(
            lines,
            r#"{{"block":{block},"vertex":"{vertex}","position":{position},"transaction":"{text}"}}"#
        )
    }

    fn commit(&mut self, slice: u64, vertices: &[Vertex]) -> io::Result<()> {
        let Some(Spool(lines)) = &mut self.trace else {
            return Ok(());
        };
        if !std::mem::replace(&mut self.has_commits, true) {
            trace::write_header(&mut *lines, &self.trusted.trace_header(slice))?;
        }
        trace::write_commit(lines, vertices)
    }
}

pub(super) fn run(options: &VerifyOptions) -> Result<()> {
    let committee = Committee::load(&options.committee)?;
    let settings = load_settings(options.parameters.as_deref(), None)?;
    let is_tusks_order = settings.ordering == Ordering::Tusk;
    let trusted = Trusted::new(&committee, settings)?;
    refuse_to_overwrite_an_input(options)?;
    let path = options.proof.display();
    let proof = Replay::open(&options.proof).with_context(|| format!("cannot read {path}"))?;
    let mut contents = Contents {
        options,
        trusted: &trusted,
        trace: options.trace.as_ref().map(|_| Spool::new()).transpose()?,
        has_commits: false,
        transactions: options.transactions.then(Spool::new).transpose()?,
    };
    let proved = mrv_proof::verify(proof, &trusted, &mut contents)
        .with_context(|| format!("{path} proves nothing"))?;

    if let Some((spool, path)) = contents.trace.zip(options.trace.as_ref()) {
        let written = File::create(path).and_then(|mut file| spool.copy_to(&mut file));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        if is_tusks_order {
            let _ = writeln!(
                io::stderr(),
                "Warning: the proved order is Tusk's. On the trace, mrv shows what MRV would have done."
            );
        }
    }
    let summary = summary(&proved, &trusted, &committee);
    let Some(spool) = contents.transactions else {
        say(&summary);
        return Ok(());
    };
    let _ = writeln!(io::stderr(), "{summary}");
    match spool.copy_to(&mut io::stdout().lock()) {
        Err(cause) if cause.kind() == ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("cannot print the transactions"),
    }
}

fn refuse_to_overwrite_an_input(options: &VerifyOptions) -> Result<()> {
    let Some(trace) = (options.trace.as_ref()).and_then(|path| path.canonicalize().ok()) else {
        return Ok(());
    };
    let mut inputs = [&options.proof, &options.committee]
        .into_iter()
        .chain(&options.parameters);
    if inputs.any(|input| input.canonicalize().is_ok_and(|input| input == trace)) {
        bail!("--trace: {} is one of the files to read", trace.display());
    }
    Ok(())
}

fn summary(proved: &Proved, trusted: &Trusted, committee: &Committee) -> String {
    let span = |noun: &str, (first, last): (u64, u64)| match first == last {
        true => format!("{noun} {first}"),
        false => format!("{noun}s {first} to {last}"),
    };
    let stakes = committee.stakes();
    let signed: u64 = proved.signers.iter().map(|&signer| stakes.of(signer)).sum();
    let void = match proved.void_batches {
        0 => String::new(),
        batches => format!(", and void batches: {batches}"),
    };
    format!(
        "Proved: {}, in {}\n\
         Transactions: {}{void}\n\
         Order: {}'s on the signed DAG\n\
         Chain: {}\n\
         Signed: at commit {}, by validators {:?}, with a stake of {signed} of {}",
        span("block", proved.blocks.clone().into_inner()),
        span("slice", proved.slices.clone().into_inner()),
        proved.transactions,
        trusted.rule(),
        proved.chain,
        proved.checkpoint_commit,
        proved.signers,
        stakes.total(),
    )
}
