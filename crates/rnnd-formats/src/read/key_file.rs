//! Reads the separate file that `--keys` names, which gives each row its key (its unique id or name).

use super::input::Input;
use super::keys::KeyRole;
use super::options::Options;
use super::sink::Sink;
use crate::Result;
use crate::error::{listed, refuse};

/// Reads the keys in `input` into `sink`, which collects the rows of all files, in place of any keys from the files of
/// vectors. Labels (texts that rows may share) from those files stay only if `--label-column` names them.
///
/// The sink must already hold all the rows, and the file must have one key for each. It may have more keys only if the
/// caller's limit on rows (`--limit`) has been reached.
pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    sink.keys.clear_for_key_file(options.label_column.is_some());
    sink.check_memory(input.size)?;
    let keys = if input.head.starts_with(b"\x93NUMPY") {
        super::binary::npy::read_keys(input)?
    } else if super::text::looks_like_text(&input.head) {
        super::text::read_keys(options, input, sink.len())?
    } else {
        refuse!("keys are read from text, one a line, or from npy");
    };
    if keys.len() < sink.len() || keys.len() > sink.len() && sink.wanted() > 0 {
        refuse!(
            "it has {} keys, but there are {} rows; it starts with {}",
            keys.len(),
            sink.len(),
            listed(&keys[..keys.len().min(3)])
        );
    }
    let slot = sink.keys.slot(input.name.display().to_string(), KeyRole::Ids);
    keys.into_iter().take(sink.len()).try_for_each(|key| sink.keys.push(slot, Some(&key)))
}
