//! Lists the data sets (arrays) of an HDF5 file, in all its groups and behind its links to other files.
//!
//! The parent module chooses the vectors and their ids from this list. A member that cannot be opened is listed with
//! the reason, so that reading fails only if that member seems to be needed.

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hdf5_reader::group::Group;
use hdf5_reader::messages::link::{LinkMessage, LinkTarget};
use hdf5_reader::{Dataset, Hdf5File};

use super::{filters, links};
use crate::error::{quoted, refuse};
use crate::read::binary::named_arrays::is_matrix;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// The listing enters no more groups, and tells the user so, once it has seen this many groups or this many data sets.
const MOST_SEEN: usize = 4096;

/// An open HDF5 file and its path.
pub(super) struct Source {
    pub file: Hdf5File,
    pub path: PathBuf,
}

impl Source {
    pub fn open(path: &Path) -> Result<Rc<Self>> {
        let file = Hdf5File::open_with_options(path, filters::options()).map_err(Error::new)?;
        Ok(Rc::new(Self { file, path: path.into() }))
    }
}

/// A data set, or a member of a group that could not be opened and so may be a data set.
pub(super) struct Member {
    /// The path of the member's group, which is empty for the root and otherwise ends in a slash.
    pub group: String,
    pub name: String,
    /// The data set and the file that holds it, or the reason why it cannot be opened.
    pub contents: Result<(Dataset, Rc<Source>), String>,
}

impl Member {
    pub fn path(&self) -> String {
        format!("{}{}", self.group, self.name)
    }

    /// Returns the data set's shape, which is empty if the data set cannot be opened.
    pub fn shape(&self) -> &[u64] {
        self.contents.as_ref().map_or(&[], |(set, _)| set.shape())
    }

    pub fn open(&self) -> Result<(&Dataset, &Source)> {
        match &self.contents {
            Ok((set, source)) => Ok((set, source)),
            Err(cause) => refuse!("the data set {} cannot be read: {cause}", quoted(self.path())),
        }
    }
}

enum Object {
    Group(Group),
    Dataset(Box<Dataset>),
}

/// Follows links, and opens each file that they lead to only once.
struct Linked {
    /// The folder of the input file. Links may lead only to files in or below it, so that an untrusted file cannot make
    /// rnnd read arbitrary other files.
    folder: Option<PathBuf>,
    opened: HashMap<PathBuf, Rc<Source>>,
}

impl Linked {
    /// Opens the linked file `name`. Like the HDF5 library, it also tries the bare file name beside the input file,
    /// which finds the linked file after both have been moved.
    fn open(&mut self, name: &str) -> Result<Rc<Source>, String> {
        let inside = |folder: &PathBuf| {
            let candidates = [Some(Path::new(name)), Path::new(name).file_name().map(Path::new)].into_iter().flatten();
            candidates
                .filter_map(|candidate| folder.join(candidate).canonicalize().ok())
                .find(|path| path.starts_with(folder) && path.is_file())
        };
        let Some(path) = self.folder.as_ref().and_then(inside) else {
            return Err(format!("it is a link to the file {}, which is not in this file's folder", quoted(name)));
        };
        if !self.opened.contains_key(&path) {
            self.opened
                .insert(path.clone(), Source::open(&path).map_err(|error| format!("{}: {error}", quoted(name)))?);
        }
        Ok(Rc::clone(&self.opened[&path]))
    }

    /// Opens the object that `link` of `group` leads to, where `source` is the group's file. Returns the object and the
    /// file that holds it, or the reason for failure.
    fn follow(
        &mut self,
        source: &Rc<Source>,
        group: &Group,
        link: &LinkMessage,
    ) -> Result<(Object, Rc<Source>), String> {
        let (object, source) = match &link.target {
            LinkTarget::External { filename, path } => {
                let other = self.open(filename)?;
                let group = other.file.group(path).map(Object::Group);
                (group.or_else(|_| other.file.dataset(path).map(Box::new).map(Object::Dataset)), other)
            }
            _ => {
                let below = group.group(&link.name).map(Object::Group);
                (below.or_else(|_| group.dataset(&link.name).map(Box::new).map(Object::Dataset)), Rc::clone(source))
            }
        };
        object.map(|object| (object, source)).map_err(|error| match error.to_string() {
            cause if cause.contains("layout class") => "it is virtual, so its values are in other files".into(),
            cause => cause,
        })
    }
}

/// Lists the data sets of the file `first`, breadth first from the root group. `name` is the path that the user gave
/// for that file, and links to other files are resolved in its folder.
pub(super) fn list(first: &Rc<Source>, name: &Path, options: &Options, sink: &mut Sink) -> Result<Vec<Member>> {
    let folder = name.canonicalize().ok().and_then(|path| path.parent().map(Path::to_owned));
    let (mut linked, root) = (Linked { folder, opened: HashMap::new() }, first.file.root_group().map_err(Error::new)?);
    let mut groups = VecDeque::from([(String::new(), root, Rc::clone(first))]);
    let (mut seen, mut all) = (HashSet::new(), Vec::<Member>::new());
    while let Some((path, group, source)) = groups.pop_front() {
        if seen.len().max(all.len()) >= MOST_SEEN {
            sink.note(format!(
                "left out the group {} and any later ones; --column takes a data set's path",
                quoted(&path)
            ));
            break;
        }
        if !seen.insert((source.path.clone(), group.address())) {
            continue;
        }
        let has_matrix = || all.iter().any(|member| is_matrix(member.shape()));
        if options.column.is_none() && group.attribute("pandas_type").is_ok() && !has_matrix() {
            refuse!(
                "it is a pandas store, whose blocks mix the columns of one type; save the frame as Parquet, or name a block with --column"
            );
        }
        let links = match links::list(&source.file, &group) {
            Err(error) if !path.is_empty() => {
                sink.note(format!("left out the group {}: {error}", quoted(&path)));
                continue;
            }
            links => links.map_err(Error::new)?,
        };
        for link in links {
            let contents = match linked.follow(&source, &group, &link) {
                Ok((Object::Group(below), source)) => {
                    groups.push_back((format!("{path}{}/", link.name), below, source));
                    continue;
                }
                Ok((Object::Dataset(set), source)) => Ok((*set, source)),
                Err(cause) => Err(cause),
            };
            all.push(Member { group: path.clone(), name: link.name, contents });
        }
    }
    Ok(all)
}
